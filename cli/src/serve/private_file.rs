//! Files that hold secrets.

use std::{fs::File, io::Write, path::Path};

use anyhow::Result;
use tempfile::NamedTempFile;

/// Writes a file whole or not at all, for its owner's eyes only.
pub(super) fn write(path: &Path, text: &str) -> Result<()> {
    let path = std::path::absolute(path)?;
    let folder = path.parent().unwrap_or(&path);
    let mut file = NamedTempFile::new_in(folder)?;
    file.write_all(text.as_bytes())?;
    file.as_file().sync_all()?;
    file.persist(&path)?;
    File::open(folder)?.sync_all()?;
    Ok(())
}
