//! A disk in memory that forgets what was not synced.

use std::{
    collections::{BTreeMap, BTreeSet},
    io::{self, ErrorKind},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use reweave_types::ChunkId;
use reweave_volume::{BLOCK, Disk, DiskFile, Space};

use crate::trouble::{self, Call, EIO, ENOSPC, Trouble};

#[derive(Clone, Default)]
struct Contents {
    written: Vec<u8>,
    synced: Vec<u8>,
    spoilt: bool,
    /// The calls that fail for this file alone, and their errors.
    refusals: BTreeMap<Call, i32>,
    /// Counted in blocks from the start of the file.
    bad_sectors: BTreeSet<usize>,
}

type Names = BTreeMap<String, Arc<Mutex<Contents>>>;

#[derive(Default)]
struct State {
    names: Names,
    /// The names as of each directory's last sync.
    synced_names: Names,
    dirs: BTreeSet<String>,
    trouble: Trouble,
    /// With none, it never fills.
    capacity_bytes: Option<u64>,
    /// Chunk files that have been deleted since the referee last asked.
    removed: Vec<String>,
}

#[derive(Clone, Default)]
pub(crate) struct SimDisk(Arc<Mutex<State>>);

struct SimFile(SimDisk, Arc<Mutex<Contents>>);

fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

pub(crate) fn file_name(id: ChunkId) -> String {
    format!("{:016x}-{:02}-{}.chunk", id.stripe.0, id.index, id.copy)
}

fn chunk_path(name: &str) -> String {
    format!("chunks/{:013}/{name}", 0)
}

impl Contents {
    fn admit(&self, call: Call) -> io::Result<()> {
        self.refusals
            .get(&call)
            .map_or(Ok(()), |&error| Err(io::Error::from_raw_os_error(error)))
    }
}

impl State {
    fn used_bytes(&self) -> u64 {
        self.names
            .values()
            .map(|file| file.lock().written.len().next_multiple_of(BLOCK) as u64)
            .sum()
    }

    fn file(&self, path: &str, call: Call) -> io::Result<Arc<Mutex<Contents>>> {
        self.trouble.admit(call)?;
        let file = self.names.get(path).ok_or(ErrorKind::NotFound)?;
        file.lock().admit(call)?;
        Ok(file.clone())
    }
}

impl SimDisk {
    /// The disk as it is after a power cut. The dead process may run for one more turn, on the old one, so that must
    /// not tell it that a sync has succeeded.
    pub(crate) fn after_power_cut(&self) -> Self {
        self.set(Trouble::FailingSyncs);
        let state = self.0.lock();
        let survivor = |contents: &Mutex<Contents>| {
            let contents = contents.lock();
            Arc::new(Mutex::new(Contents {
                written: contents.synced.clone(),
                ..contents.clone()
            }))
        };
        let names: Names = state
            .synced_names
            .iter()
            .map(|(name, contents)| (name.clone(), survivor(contents)))
            .collect();
        Self(Arc::new(Mutex::new(State {
            synced_names: names.clone(),
            names,
            dirs: state.dirs.clone(),
            capacity_bytes: state.capacity_bytes,
            ..State::default()
        })))
    }

    pub(crate) fn set(&self, trouble: Trouble) {
        self.0.lock().trouble = trouble;
    }

    pub(crate) fn set_capacity(&self, bytes: u64) {
        self.0.lock().capacity_bytes = Some(bytes);
    }

    pub(crate) fn used_bytes(&self) -> u64 {
        self.0.lock().used_bytes()
    }

    /// The names of its chunk files.
    pub(crate) fn chunks(&self) -> Vec<String> {
        let state = self.0.lock();
        state
            .names
            .keys()
            .filter(|path| path.starts_with("chunks/"))
            .map(|path| split(path).1.into())
            .collect()
    }

    /// Some chunk file, if it has any.
    pub(crate) fn pick(&self, number: usize) -> Option<String> {
        let chunks = self.chunks();
        chunks.get(number % chunks.len().max(1)).cloned()
    }

    fn meddle(&self, name: &str, change: impl FnOnce(&mut Contents)) {
        change(&mut self.0.lock().names[&chunk_path(name)].lock());
    }

    /// Changes the bytes of a chunk file.
    pub(crate) fn spoil(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        self.meddle(name, |contents| {
            change(&mut contents.written);
            contents.synced.clone_from(&contents.written);
            contents.spoilt = true;
        });
    }

    pub(crate) fn break_sector(&self, name: &str, block: usize) {
        self.meddle(name, |contents| contents.bad_sectors.extend([block]));
    }

    /// Makes one kind of call fail for a chunk file, until [`SimDisk::end_refusals`].
    pub(crate) fn refuse(&self, name: &str, call: Call) {
        self.meddle(name, |contents| {
            contents.refusals.extend([(call, trouble::lasting_error())])
        });
    }

    pub(crate) fn end_refusals(&self) {
        self.0
            .lock()
            .names
            .values()
            .for_each(|file| file.lock().refusals.clear());
    }

    /// Takes a chunk file away, as no node would.
    pub(crate) fn lose(&self, name: &str) {
        let mut state = self.0.lock();
        state.names.remove(&chunk_path(name));
        state.synced_names.remove(&chunk_path(name));
    }

    pub(crate) fn take_removed(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock().removed)
    }

    /// What a power cut would leave of a chunk file, if it is here and no fault has changed it.
    pub(crate) fn unspoilt(&self, name: &str) -> Option<Vec<u8>> {
        let state = self.0.lock();
        let path = chunk_path(name);
        let contents = state.names.get(&path)?.lock();
        let synced = if state.synced_names.contains_key(&path) {
            &contents.synced[..]
        } else {
            &[]
        };
        (!contents.spoilt).then(|| synced.to_vec())
    }

    fn admit(&self, call: Call) -> io::Result<()> {
        self.0.lock().trouble.admit(call)
    }
}

impl Disk for SimDisk {
    fn simulated_delay(&self) -> Option<Duration> {
        let hang = if self.0.lock().trouble == Trouble::Hanging {
            70_000
        } else {
            0
        };
        Some(Duration::from_millis(
            hang + 1 + u64::from(reweave_types::random::<u8>() % 4),
        ))
    }

    fn create(&self, path: &str) -> io::Result<Box<dyn DiskFile>> {
        self.admit(Call::Create)?;
        let contents = Arc::<Mutex<Contents>>::default();
        let mut state = self.0.lock();
        if state.names.contains_key(path) {
            assert!(!path.ends_with(".chunk"), "{path} was made twice");
            return Err(ErrorKind::AlreadyExists.into());
        }
        state.names.insert(path.into(), contents.clone());
        Ok(Box::new(SimFile(self.clone(), contents)))
    }

    fn open(&self, path: &str) -> io::Result<Box<dyn DiskFile>> {
        Ok(Box::new(SimFile(self.clone(), self.0.lock().file(path, Call::Open)?)))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = self.0.lock();
        let contents = state.file(from, Call::Rename)?;
        state.names.remove(from);
        state.names.insert(to.into(), contents);
        Ok(())
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        let mut state = self.0.lock();
        state.file(path, Call::Remove)?;
        state.names.remove(path);
        state
            .removed
            .extend(path.starts_with("chunks/").then(|| split(path).1.into()));
        Ok(())
    }

    fn make_dir(&self, path: &str) -> io::Result<()> {
        let mut state = self.0.lock();
        // A directory that exists needs no write.
        if !(state.trouble == Trouble::ReadOnly && state.dirs.contains(path)) {
            state.trouble.admit(Call::MakeDir)?;
        }
        state.dirs.insert(path.into());
        Ok(())
    }

    fn sync_dir(&self, path: &str) -> io::Result<()> {
        self.admit(Call::SyncDir)?;
        let State {
            names, synced_names, ..
        } = &mut *self.0.lock();
        synced_names.retain(|name, _| split(name).0 != path);
        synced_names.extend(
            names
                .iter()
                .filter(|(name, _)| split(name).0 == path)
                .map(|(name, file)| (name.clone(), file.clone())),
        );
        Ok(())
    }

    fn list(&self, path: &str) -> io::Result<Vec<String>> {
        self.admit(Call::List)?;
        let state = self.0.lock();
        let all = state.names.keys().chain(&state.dirs).map(|name| split(name));
        Ok(all
            .filter(|(dir, _)| *dir == path)
            .map(|(_, name)| name.into())
            .collect())
    }

    fn space(&self) -> io::Result<Space> {
        self.admit(Call::Space)?;
        let state = self.0.lock();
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

impl SimFile {
    fn admit(&self, call: Call) -> io::Result<()> {
        self.0.admit(call)?;
        self.1.lock().admit(call)
    }
}

impl DiskFile for SimFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.admit(Call::Read)?;
        let contents = self.1.lock();
        let span = offset as usize..offset as usize + buffer.len();
        if contents
            .bad_sectors
            .range(span.start / BLOCK..span.end.div_ceil(BLOCK))
            .next()
            .is_some()
        {
            return Err(io::Error::from_raw_os_error(EIO));
        }
        buffer.copy_from_slice(contents.written.get(span).ok_or(ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.admit(Call::Write)?;
        let span = offset as usize..offset as usize + bytes.len();
        let growth = span.end.saturating_sub(self.1.lock().written.len());
        let capacity_bytes = self.0.0.lock().capacity_bytes;
        if capacity_bytes.is_some_and(|capacity| self.0.used_bytes() + growth as u64 > capacity) {
            return Err(io::Error::from_raw_os_error(ENOSPC));
        }
        let written = &mut self.1.lock().written;
        written.extend(vec![0; growth]);
        written[span].copy_from_slice(bytes);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let outcome = self.admit(Call::Sync);
        let contents = &mut *self.1.lock();
        // As on Linux, a failed sync drops the dirty pages, and the next one would succeed.
        if outcome.is_ok() {
            contents.synced.clone_from(&contents.written)
        } else {
            contents.written.clone_from(&contents.synced)
        }
        outcome
    }

    fn size(&self) -> io::Result<u64> {
        self.admit(Call::Size)?;
        Ok(self.1.lock().written.len() as u64)
    }
}
