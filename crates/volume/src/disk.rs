//! The few file operations that a volume needs, as a trait so that tests can make them fail.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::{FileExt, MetadataExt},
    path::PathBuf,
};

use crate::{error::OpenError, mounts, space::Space};

/// A directory tree. Paths are relative, and the root is the empty one. Every call may block.
pub trait Disk: Send + Sync + 'static {
    /// For a simulated disk, whose calls do not block: how long the next piece of work on it takes. That work then
    /// stays on the caller's thread, so that a run can be replayed.
    fn simulated_delay(&self) -> Option<std::time::Duration> {
        None
    }
    /// Whether the tree is a whole file system, and not a directory on one that it shares.
    fn is_file_system(&self) -> bool {
        false
    }
    /// Fails if the file exists.
    fn create(&self, path: &str) -> io::Result<Box<dyn DiskFile>>;
    fn open(&self, path: &str) -> io::Result<Box<dyn DiskFile>>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, path: &str) -> io::Result<()>;
    /// Succeeds if the directory exists. Its parent must.
    fn make_dir(&self, path: &str) -> io::Result<()>;
    fn sync_dir(&self, path: &str) -> io::Result<()>;
    fn list(&self, path: &str) -> io::Result<Vec<String>>;
    fn space(&self) -> io::Result<Space>;
}

/// Does work that uses `disk` without holding up other tasks.
pub async fn blocking<T: Send + 'static>(disk: &dyn Disk, work: impl FnOnce() -> T + Send + 'static) -> io::Result<T> {
    let Some(delay) = disk.simulated_delay() else {
        return Ok(tokio::task::spawn_blocking(work).await?);
    };
    tokio::time::sleep(delay).await;
    Ok(work())
}

pub trait DiskFile: Send + Sync {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    /// After success, all that was written survives a power cut, provided that the file's name does.
    fn sync(&self) -> io::Result<()>;
    fn size(&self) -> io::Result<u64>;
    /// Its size without its holes.
    fn used_bytes(&self) -> io::Result<u64> {
        self.size()
    }
}

/// A directory of the local file system, locked against other processes.
pub struct LocalDisk {
    pub(crate) root: PathBuf,
    _lock: File,
}

impl LocalDisk {
    pub fn lock(root: impl Into<PathBuf>) -> Result<Self, OpenError> {
        let root = root.into();
        let lock = File::open(&root)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { root, _lock: lock }),
            Err(fs::TryLockError::WouldBlock) => Err(OpenError::InUse),
            Err(fs::TryLockError::Error(error)) => Err(error.into()),
        }
    }
}

impl Disk for LocalDisk {
    fn is_file_system(&self) -> bool {
        mounts::is_file_system(&self.root)
    }

    fn create(&self, path: &str) -> io::Result<Box<dyn DiskFile>> {
        Ok(Box::new(File::create_new(self.root.join(path))?))
    }

    fn open(&self, path: &str) -> io::Result<Box<dyn DiskFile>> {
        Ok(Box::new(File::open(self.root.join(path))?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.root.join(from), self.root.join(to))
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        fs::remove_file(self.root.join(path))
    }

    fn make_dir(&self, path: &str) -> io::Result<()> {
        match fs::create_dir(self.root.join(path)) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            outcome => outcome,
        }
    }

    fn sync_dir(&self, path: &str) -> io::Result<()> {
        File::open(self.root.join(path))?.sync_all()
    }

    fn list(&self, path: &str) -> io::Result<Vec<String>> {
        fs::read_dir(self.root.join(path))?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .collect()
    }

    fn space(&self) -> io::Result<Space> {
        let stats = rustix::fs::statvfs(&self.root)?;
        Ok(Space {
            capacity_bytes: stats.f_blocks.saturating_mul(stats.f_frsize),
            free_bytes: stats.f_bavail.saturating_mul(stats.f_frsize),
            // File systems that make inodes on demand report none at all.
            free_files: if stats.f_files == 0 { u64::MAX } else { stats.f_favail },
        })
    }
}

impl DiskFile for File {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()?;
        // Writes to a deleted file succeed, and keep nothing.
        if self.metadata()?.nlink() == 0 {
            Err(io::ErrorKind::NotFound.into())
        } else {
            Ok(())
        }
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn used_bytes(&self) -> io::Result<u64> {
        let metadata = self.metadata()?;
        Ok(metadata.len().min(metadata.blocks().saturating_mul(512)))
    }
}
