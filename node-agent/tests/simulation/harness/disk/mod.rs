//! A disk in memory that forgets what was not synced.

pub(crate) mod fault;
mod file;
pub(crate) mod names;
mod state;

use std::{
    io::{self, ErrorKind},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use reweave_volume::{Disk, DiskFile, Space};

use fault::{Call, DiskFault};
use file::SimFile;
use names::{chunk_path, dir_of, is_chunk_path, name_of};
use state::{Contents, State};

#[derive(Clone, Default)]
pub(crate) struct SimDisk {
    state: Arc<Mutex<State>>,
}

impl SimDisk {
    /// The disk as it is after a power cut. The dead process may run for one more turn, on the old one, so that must
    /// not tell it that a sync has succeeded.
    pub(crate) fn after_power_cut(&self) -> Self {
        self.set_fault(DiskFault::FailingSyncs);
        self.copy()
    }

    /// Another disk, with what this one has synced.
    pub(crate) fn copy(&self) -> Self {
        let survivor = self.state.lock().after_power_cut();
        Self {
            state: Arc::new(Mutex::new(survivor)),
        }
    }

    pub(crate) fn set_fault(&self, fault: DiskFault) {
        self.state.lock().fault = fault;
    }

    pub(crate) fn set_capacity(&self, bytes: u64) {
        self.state.lock().capacity_bytes = Some(bytes);
    }

    /// Two garbled requests may name one chunk, through no fault of their senders. The second is refused.
    pub(crate) fn expect_garbled_names(&self) {
        self.state.lock().gets_garbled_names = true;
    }

    pub(crate) fn used_bytes(&self) -> u64 {
        self.state.lock().used_bytes()
    }

    /// In whole blocks, which is how chunks are read.
    pub(crate) fn read_bytes(&self) -> usize {
        self.state.lock().read_bytes
    }

    /// The names of its chunk files.
    pub(crate) fn chunks(&self) -> Vec<String> {
        let state = self.state.lock();
        state
            .names
            .keys()
            .filter(|path| is_chunk_path(path))
            .map(|path| name_of(path).into())
            .collect()
    }

    pub(crate) fn has_file_that(&self, holds: impl Fn(&[u8]) -> bool) -> bool {
        self.state.lock().names.values().any(|file| holds(&file.lock().written))
    }

    pub(crate) fn archive_files(&self) -> Vec<String> {
        let state = self.state.lock();
        let paths = state.names.keys().filter(|path| dir_of(path) == "archive");
        paths.map(|path| name_of(path).into()).collect()
    }

    pub(crate) fn read_archive(&self, name: &str) -> Vec<u8> {
        self.state.lock().names[&format!("archive/{name}")]
            .lock()
            .synced
            .clone()
    }

    /// Flips a bit in a file of the archive.
    pub(crate) fn corrupt_archive(&self, name: &str, at: usize) {
        let state = self.state.lock();
        let contents = &mut *state.names[&format!("archive/{name}")].lock();
        let len = contents.written.len();
        contents.written[at % len] ^= 1;
        contents.synced.clone_from(&contents.written);
    }

    /// Some chunk file, if it has any.
    pub(crate) fn pick_chunk(&self, number: usize) -> Option<String> {
        let chunks = self.chunks();
        chunks.get(number % chunks.len().max(1)).cloned()
    }

    fn edit_chunk(&self, name: &str, change: impl FnOnce(&mut Contents)) {
        change(&mut self.state.lock().names[&chunk_path(name)].lock());
    }

    /// Changes the bytes of a chunk file.
    pub(crate) fn corrupt(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        self.edit_chunk(name, |contents| {
            change(&mut contents.written);
            contents.synced.clone_from(&contents.written);
            contents.corrupted = true;
        });
    }

    pub(crate) fn break_sector(&self, name: &str, block: usize) {
        self.edit_chunk(name, |contents| {
            contents.bad_sectors.insert(block);
        });
    }

    /// Makes one kind of call fail for a chunk file, until [`SimDisk::end_refusals`].
    pub(crate) fn refuse(&self, name: &str, call: Call) {
        self.edit_chunk(name, |contents| {
            contents.refusals.insert(call, fault::lasting_error());
        });
    }

    pub(crate) fn end_refusals(&self) {
        for file in self.state.lock().names.values() {
            file.lock().refusals.clear();
        }
    }

    /// Takes a chunk file away, as no node would.
    pub(crate) fn lose(&self, name: &str) {
        let mut state = self.state.lock();
        state.names.remove(&chunk_path(name));
        state.synced_names.remove(&chunk_path(name));
    }

    pub(crate) fn take_removed(&self) -> Vec<String> {
        std::mem::take(&mut self.state.lock().removed)
    }

    /// What a power cut would leave of a chunk file, if it is here and no fault has changed it.
    pub(crate) fn synced_if_intact(&self, name: &str) -> Option<Vec<u8>> {
        let state = self.state.lock();
        let path = chunk_path(name);
        let contents = state.names.get(&path)?.lock();
        if contents.corrupted {
            return None;
        }
        let name_is_synced = state.synced_names.contains_key(&path);
        Some(if name_is_synced {
            contents.synced.clone()
        } else {
            Vec::new()
        })
    }

    fn handle(&self, contents: Arc<Mutex<Contents>>) -> Box<dyn DiskFile> {
        Box::new(SimFile {
            disk: self.state.clone(),
            contents,
        })
    }

    fn admit(&self, call: Call) -> io::Result<()> {
        self.state.lock().fault.admit(call)
    }
}

impl Disk for SimDisk {
    fn simulated_delay(&self) -> Option<Duration> {
        let delay = match self.state.lock().fault {
            DiskFault::Hanging => Duration::from_secs(70),
            DiskFault::Slow(delay) => delay,
            _ => Duration::ZERO,
        };
        let jitter = u64::from(reweave_types::random::<u8>() % 4);
        Some(delay + Duration::from_millis(1 + jitter))
    }

    fn create(&self, path: &str) -> io::Result<Box<dyn DiskFile>> {
        self.admit(Call::Create)?;
        let contents = Arc::<Mutex<Contents>>::default();
        let mut state = self.state.lock();
        if state.names.contains_key(path) {
            assert!(
                state.gets_garbled_names || !path.ends_with(".chunk"),
                "{path} was made twice"
            );
            return Err(ErrorKind::AlreadyExists.into());
        }
        state.names.insert(path.into(), contents.clone());
        Ok(self.handle(contents))
    }

    fn open(&self, path: &str) -> io::Result<Box<dyn DiskFile>> {
        let contents = self.state.lock().file(path, Call::Open)?;
        Ok(self.handle(contents))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = self.state.lock();
        let contents = state.file(from, Call::Rename)?;
        state.names.remove(from);
        let replaced = state.names.insert(to.into(), contents);
        assert!(replaced.is_none() || !is_chunk_path(to), "{to} was overwritten");
        Ok(())
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        let mut state = self.state.lock();
        state.file(path, Call::Remove)?;
        state.names.remove(path);
        if is_chunk_path(path) {
            state.removed.push(name_of(path).into());
        }
        Ok(())
    }

    fn make_dir(&self, path: &str) -> io::Result<()> {
        let mut state = self.state.lock();
        // A directory that exists needs no write.
        if !(state.fault == DiskFault::ReadOnly && state.dirs.contains(path)) {
            state.fault.admit(Call::MakeDir)?;
        }
        state.dirs.insert(path.into());
        Ok(())
    }

    fn sync_dir(&self, path: &str) -> io::Result<()> {
        self.admit(Call::SyncDir)?;
        let state = &mut *self.state.lock();
        state.synced_names.retain(|file, _| dir_of(file) != path);
        for (file, contents) in &state.names {
            if dir_of(file) == path {
                state.synced_names.insert(file.clone(), contents.clone());
            }
        }
        Ok(())
    }

    fn list(&self, path: &str) -> io::Result<Vec<String>> {
        self.admit(Call::List)?;
        let state = self.state.lock();
        let all = state.names.keys().chain(&state.dirs);
        let inside = all.filter(|entry| dir_of(entry) == path);
        Ok(inside.map(|entry| name_of(entry).into()).collect())
    }

    fn space(&self) -> io::Result<Space> {
        self.admit(Call::Space)?;
        let state = self.state.lock();
        let Some(capacity_bytes) = state.capacity_bytes else {
            return Ok(Space {
                capacity_bytes: 1 << 40,
                free_bytes: 1 << 39,
                free_files: 1 << 20,
            });
        };
        Ok(Space {
            capacity_bytes,
            free_bytes: capacity_bytes.saturating_sub(state.used_bytes()),
            free_files: 1 << 20,
        })
    }
}
