//! A small disk in memory.

use std::{
    collections::{BTreeMap, BTreeSet},
    io::{self, ErrorKind},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use reweave_volume::{Disk, DiskFile, Space};

const CAPACITY_BYTES: u64 = 4 << 20;

/// By path.
pub(crate) type Files = BTreeMap<String, Vec<u8>>;

/// Clones share the files.
#[derive(Clone, Default)]
pub(crate) struct MemoryDisk(Arc<Mutex<BTreeMap<String, File>>>);

#[derive(Clone, Default)]
struct File(Arc<Mutex<Vec<u8>>>);

impl MemoryDisk {
    pub(crate) fn with(files: &Files) -> Self {
        let disk = Self::default();
        for (path, bytes) in files {
            disk.put(path, bytes.clone());
        }
        disk
    }

    pub(crate) fn put(&self, path: &str, bytes: Vec<u8>) {
        self.0.lock().insert(path.into(), File(Arc::new(Mutex::new(bytes))));
    }

    pub(crate) fn files(&self) -> Files {
        let files = self.0.lock();
        let copy = |(path, file): (&String, &File)| (path.clone(), file.0.lock().clone());
        files.iter().map(copy).collect()
    }
}

/// A directory is there for as long as it holds a file.
impl Disk for MemoryDisk {
    fn simulated_delay(&self) -> Option<Duration> {
        Some(Duration::from_millis(1))
    }

    fn create(&self, path: &str) -> io::Result<Box<dyn DiskFile>> {
        let mut files = self.0.lock();
        if files.contains_key(path) {
            return Err(ErrorKind::AlreadyExists.into());
        }
        Ok(Box::new(files.entry(path.into()).or_default().clone()))
    }

    fn open(&self, path: &str) -> io::Result<Box<dyn DiskFile>> {
        let file = self.0.lock().get(path).cloned();
        Ok(Box::new(file.ok_or(ErrorKind::NotFound)?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut files = self.0.lock();
        let file = files.remove(from).ok_or(ErrorKind::NotFound)?;
        let replaced = files.insert(to.into(), file);
        assert!(replaced.is_none() || !to.ends_with(".chunk"), "{to} was overwritten");
        Ok(())
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        self.0.lock().remove(path).ok_or(ErrorKind::NotFound)?;
        Ok(())
    }

    fn make_dir(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn sync_dir(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn list(&self, path: &str) -> io::Result<Vec<String>> {
        let prefix = if path.is_empty() { "" } else { &format!("{path}/") };
        let files = self.0.lock();
        let below = files.keys().filter_map(|file| file.strip_prefix(prefix));
        let names: BTreeSet<_> = below.filter_map(|rest| rest.split('/').next()).collect();
        Ok(names.into_iter().map(String::from).collect())
    }

    fn space(&self) -> io::Result<Space> {
        let used_bytes: usize = self.0.lock().values().map(|file| file.0.lock().len()).sum();
        Ok(Space {
            capacity_bytes: CAPACITY_BYTES,
            free_bytes: CAPACITY_BYTES.saturating_sub(used_bytes as u64),
            free_files: 1000,
        })
    }
}

impl DiskFile for File {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let bytes = self.0.lock();
        let found = bytes.get(offset as usize..).and_then(|rest| rest.get(..buffer.len()));
        buffer.copy_from_slice(found.ok_or(ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_at(&self, new: &[u8], offset: u64) -> io::Result<()> {
        let end = offset.saturating_add(new.len() as u64);
        if end > CAPACITY_BYTES {
            return Err(ErrorKind::StorageFull.into());
        }
        let mut bytes = self.0.lock();
        let growth = (end as usize).saturating_sub(bytes.len());
        bytes.extend(vec![0; growth]);
        bytes[offset as usize..end as usize].copy_from_slice(new);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.0.lock().len() as u64)
    }
}
