//! Keeps a volume to a size on a file system that it shares.

use std::{
    fs::{self, File},
    io,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicI64, Ordering::Relaxed},
    },
};

use rustix::fs::{SeekFrom, seek};

use crate::{
    disk::{Disk, DiskFile, LocalDisk},
    space::Space,
};

/// A directory that shows no more room than its limit leaves.
pub struct LimitedDisk {
    disk: LocalDisk,
    limit_bytes: u64,
    used: Used,
}

/// It is below zero for a moment if a file goes before the first count has reached it.
#[derive(Clone, Default)]
struct Used(Arc<AtomicI64>);

impl Used {
    fn add(&self, bytes: u64) {
        self.0.fetch_add(bytes.cast_signed(), Relaxed);
    }

    fn take(&self, bytes: u64) {
        self.0.fetch_sub(bytes.cast_signed(), Relaxed);
    }

    fn bytes(&self) -> u64 {
        self.0.load(Relaxed).max(0).cast_unsigned()
    }
}

impl LimitedDisk {
    /// The files that are there are counted on a thread of their own, since a large volume must serve before that ends.
    pub fn new(disk: LocalDisk, limit_bytes: u64) -> io::Result<Self> {
        let used = Used::default();
        let root = disk.root.clone();
        let counted = used.clone();
        std::thread::Builder::new().spawn(move || count(&root, &counted))?;
        Ok(Self {
            disk,
            limit_bytes,
            used,
        })
    }

    /// Does what frees the file at `path`, if there is one.
    fn freeing(&self, path: &str, change: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let bytes = written_bytes(&self.disk.root.join(path));
        change()?;
        self.used.take(bytes);
        Ok(())
    }
}

fn count(dir: &Path, used: &Used) {
    for entry in fs::read_dir(dir).into_iter().flatten().flatten() {
        match entry.file_type() {
            Ok(kind) if kind.is_dir() => count(&entry.path(), used),
            Ok(kind) if kind.is_file() => used.add(written_bytes(&entry.path())),
            _ => {}
        }
    }
}

/// A file's size without its holes. Its blocks would not match what was written where a file system compresses.
fn written_bytes(path: &Path) -> u64 {
    let Ok(file) = File::open(path) else { return 0 };
    let mut bytes = 0;
    let mut offset = 0;
    while let Ok(start) = seek(&file, SeekFrom::Data(offset))
        && let Ok(end) = seek(&file, SeekFrom::Hole(start))
        && end > start
    {
        bytes += end - start;
        offset = end;
    }
    bytes
}

impl Disk for LimitedDisk {
    fn is_file_system(&self) -> bool {
        self.disk.is_file_system()
    }

    fn create(&self, path: &str) -> io::Result<Box<dyn DiskFile>> {
        Ok(Box::new(CountedFile {
            file: self.disk.create(path)?,
            used: self.used.clone(),
        }))
    }

    fn open(&self, path: &str) -> io::Result<Box<dyn DiskFile>> {
        self.disk.open(path)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.freeing(to, || self.disk.rename(from, to))
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        self.freeing(path, || self.disk.remove(path))
    }

    fn make_dir(&self, path: &str) -> io::Result<()> {
        self.disk.make_dir(path)
    }

    fn sync_dir(&self, path: &str) -> io::Result<()> {
        self.disk.sync_dir(path)
    }

    fn list(&self, path: &str) -> io::Result<Vec<String>> {
        self.disk.list(path)
    }

    fn space(&self) -> io::Result<Space> {
        let whole = self.disk.space()?;
        let left_bytes = self.limit_bytes.saturating_sub(self.used.bytes());
        Ok(Space {
            capacity_bytes: whole.capacity_bytes.min(self.limit_bytes),
            free_bytes: whole.free_bytes.min(left_bytes),
            free_files: whole.free_files,
        })
    }
}

/// No byte is written twice (invariant 3), so each write takes room.
struct CountedFile {
    file: Box<dyn DiskFile>,
    used: Used,
}

impl DiskFile for CountedFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.file.read_at(buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.file.write_at(bytes, offset)?;
        self.used.add(bytes.len() as u64);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync()
    }

    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn used_bytes(&self) -> io::Result<u64> {
        self.file.used_bytes()
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, Instant};

    use super::*;

    const LIMIT: u64 = 1 << 20;

    /// Waits for the first count too.
    fn assert_used(disk: &LimitedDisk, bytes: u64) {
        let began = Instant::now();
        while disk.space().unwrap().free_bytes != LIMIT - bytes {
            assert!(began.elapsed() < Duration::from_secs(30), "{:?}", disk.space());
            std::thread::yield_now();
        }
    }

    #[test]
    fn writes_take_room_holes_do_not_and_removals_give_it_back_also_after_a_restart() {
        let dir = tempfile::tempdir().unwrap();
        fs::create_dir(dir.path().join("folder")).unwrap();
        fs::write(dir.path().join("folder/old"), [1; 100]).unwrap();
        let open = || LimitedDisk::new(LocalDisk::lock(dir.path()).unwrap(), LIMIT).unwrap();
        let disk = open();
        assert_eq!(disk.space().unwrap().capacity_bytes, LIMIT);
        assert_used(&disk, 100);

        let sparse = disk.create("sparse").unwrap();
        for offset in [0, 64 << 20] {
            sparse.write_at(&[1; 128 << 10], offset).unwrap();
        }
        assert_used(&disk, (256 << 10) + 100);
        disk.rename("sparse", "folder/old").unwrap();
        assert_used(&disk, 256 << 10);

        drop(disk);
        let disk = open();
        assert_used(&disk, 256 << 10);
        disk.remove("folder/old").unwrap();
        assert_used(&disk, 0);
    }
}
