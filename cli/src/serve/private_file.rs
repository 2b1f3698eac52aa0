//! Files that hold secrets.

use std::{io::Write, path::Path};

use anyhow::Result;
use tempfile::NamedTempFile;

/// Writes a file whole or not at all, for its owner's eyes only.
pub(super) fn write(path: &Path, text: &str) -> Result<()> {
    let mut file = NamedTempFile::new_in(path.parent().unwrap_or(path))?;
    file.write_all(text.as_bytes())?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    Ok(())
}
