//! A disk in memory that forgets what was not synced.

use std::{
    collections::{BTreeMap, BTreeSet},
    io::{self, ErrorKind},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use reweave_volume::{Disk, DiskFile, Space};

#[derive(Default)]
struct Contents {
    written: Vec<u8>,
    synced: Vec<u8>,
    spoilt: bool,
}

type Names = BTreeMap<String, Arc<Mutex<Contents>>>;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Trouble {
    #[default]
    None,
    Full,
    FailingSyncs,
    FailingReads,
    ReadOnly,
    Hanging,
}

impl Trouble {
    pub(crate) const ALL: [Self; 5] =
        [Self::Full, Self::FailingSyncs, Self::FailingReads, Self::ReadOnly, Self::Hanging];
}

#[derive(Default)]
struct State {
    names: Names,
    /// The names as of each directory's last sync.
    synced_names: Names,
    dirs: BTreeSet<String>,
    trouble: Trouble,
    /// Chunk files that have been deleted since the referee last asked.
    removed: Vec<String>,
}

#[derive(Clone, Default)]
pub(crate) struct SimDisk(Arc<Mutex<State>>);

struct SimFile(SimDisk, Arc<Mutex<Contents>>);

fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

impl SimDisk {
    /// The disk as it is after a power cut. The dead process may run for one more turn, on the old one, so that must
    /// not tell it that a sync has succeeded.
    pub(crate) fn after_power_cut(&self) -> Self {
        self.set(Trouble::FailingSyncs);
        let state = self.0.lock();
        let survivor = |contents: &Mutex<Contents>| {
            let Contents { synced, spoilt, .. } = &*contents.lock();
            Arc::new(Mutex::new(Contents { written: synced.clone(), synced: synced.clone(), spoilt: *spoilt }))
        };
        let names: Names =
            state.synced_names.iter().map(|(name, contents)| (name.clone(), survivor(contents))).collect();
        Self(Arc::new(Mutex::new(State {
            synced_names: names.clone(),
            names,
            dirs: state.dirs.clone(),
            ..State::default()
        })))
    }

    pub(crate) fn set(&self, trouble: Trouble) {
        self.0.lock().trouble = trouble;
    }

    /// Changes the bytes of one of its chunk files, and says which by its name.
    pub(crate) fn spoil(&self, pick: usize, change: impl FnOnce(&str, &mut Vec<u8>)) {
        let state = self.0.lock();
        let chunks: Vec<_> = state.names.iter().filter(|(name, _)| name.starts_with("chunks/")).collect();
        if let Some((name, contents)) = chunks.get(pick % chunks.len().max(1)) {
            let contents = &mut *contents.lock();
            change(split(name).1, &mut contents.written);
            contents.synced.clone_from(&contents.written);
            contents.spoilt = true;
        }
    }

    pub(crate) fn take_removed(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock().removed)
    }

    /// What a power cut would leave of a chunk file, if it is here and no fault has changed it.
    pub(crate) fn unspoilt(&self, name: &str) -> Option<Vec<u8>> {
        let (state, path) = (self.0.lock(), format!("chunks/{:013}/{name}", 0));
        let contents = state.names.get(&path)?.lock();
        let synced = if state.synced_names.contains_key(&path) { &contents.synced[..] } else { &[] };
        (!contents.spoilt).then(|| synced.to_vec())
    }

    fn unless(&self, trouble: Trouble, kind: ErrorKind) -> io::Result<()> {
        match self.0.lock().trouble {
            Trouble::ReadOnly if trouble != Trouble::FailingReads => Err(ErrorKind::ReadOnlyFilesystem.into()),
            now if now == trouble => Err(kind.into()),
            _ => Ok(()),
        }
    }
}

impl Disk for SimDisk {
    fn simulated_delay(&self) -> Option<Duration> {
        let hang = if self.0.lock().trouble == Trouble::Hanging { 70_000 } else { 0 };
        Some(Duration::from_millis(hang + 1 + u64::from(reweave_types::random::<u8>() % 4)))
    }

    fn create(&self, path: &str) -> io::Result<Box<dyn DiskFile>> {
        self.unless(Trouble::Full, ErrorKind::StorageFull)?;
        let contents = Arc::<Mutex<Contents>>::default();
        assert!(self.0.lock().names.insert(path.into(), contents.clone()).is_none(), "{path} was made twice");
        Ok(Box::new(SimFile(self.clone(), contents)))
    }

    fn open(&self, path: &str) -> io::Result<Box<dyn DiskFile>> {
        Ok(Box::new(SimFile(self.clone(), self.0.lock().names.get(path).cloned().ok_or(ErrorKind::NotFound)?)))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let names = &mut self.0.lock().names;
        let contents = names.remove(from).ok_or(ErrorKind::NotFound)?;
        names.insert(to.into(), contents);
        Ok(())
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        self.unless(Trouble::ReadOnly, ErrorKind::ReadOnlyFilesystem)?;
        let mut state = self.0.lock();
        state.names.remove(path).ok_or(ErrorKind::NotFound)?;
        state.removed.extend(path.starts_with("chunks/").then(|| split(path).1.into()));
        Ok(())
    }

    fn make_dir(&self, path: &str) -> io::Result<()> {
        self.0.lock().dirs.insert(path.into());
        Ok(())
    }

    fn sync_dir(&self, path: &str) -> io::Result<()> {
        self.unless(Trouble::FailingSyncs, ErrorKind::Other)?;
        let State { names, synced_names, .. } = &mut *self.0.lock();
        synced_names.retain(|name, _| split(name).0 != path);
        synced_names.extend(
            names.iter().filter(|(name, _)| split(name).0 == path).map(|(name, file)| (name.clone(), file.clone())),
        );
        Ok(())
    }

    fn list(&self, path: &str) -> io::Result<Vec<String>> {
        let state = self.0.lock();
        Ok(state
            .names
            .keys()
            .chain(&state.dirs)
            .map(|name| split(name))
            .filter(|(dir, _)| *dir == path)
            .map(|(_, name)| name.into())
            .collect())
    }

    /// A full disk looks roomy, as one does that fills between a look and a write.
    fn space(&self) -> io::Result<Space> {
        Ok(Space { capacity_bytes: 1 << 40, free_bytes: 1 << 39, free_files: 1 << 20 })
    }
}

impl DiskFile for SimFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.0.unless(Trouble::FailingReads, ErrorKind::Other)?;
        let contents = self.1.lock();
        buffer.copy_from_slice(
            contents.written.get(offset as usize..offset as usize + buffer.len()).ok_or(ErrorKind::UnexpectedEof)?,
        );
        Ok(())
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.0.unless(Trouble::Full, ErrorKind::StorageFull)?;
        let (written, span) = (&mut self.1.lock().written, offset as usize..offset as usize + bytes.len());
        written.extend(vec![0; span.end.saturating_sub(written.len())]);
        written[span].copy_from_slice(bytes);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let (outcome, contents) = (self.0.unless(Trouble::FailingSyncs, ErrorKind::Other), &mut *self.1.lock());
        // As on Linux, a failed sync drops the dirty pages, and the next one would succeed.
        if outcome.is_ok() {
            contents.synced.clone_from(&contents.written)
        } else {
            contents.written.clone_from(&contents.synced)
        }
        outcome
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.1.lock().written.len() as u64)
    }
}
