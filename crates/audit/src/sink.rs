//! Where the lines go.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

pub(crate) enum Sink {
    StandardOutput,
    File(PathBuf, File),
}

impl Sink {
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        if path == Path::new("-") {
            return Ok(Self::StandardOutput);
        }
        Ok(Self::File(path.into(), append_to(path)?))
    }

    pub(crate) fn write(&mut self, lines: &[u8]) -> io::Result<()> {
        let Self::File(path, file) = self else {
            return io::stdout().lock().write_all(lines);
        };
        // A tool that rotates logs has moved it away.
        if fs::metadata(&path).ok().map(|now| now.ino()) != Some(file.metadata()?.ino()) {
            *file = append_to(path)?;
        }
        file.write_all(lines)
    }
}

fn append_to(path: &Path) -> io::Result<File> {
    let file = File::options().create(true).append(true).mode(0o600).open(path);
    file.map_err(|error| {
        let why = format!("cannot open the audit log {}: {error}", path.display());
        io::Error::new(error.kind(), why)
    })
}
