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
}

type Names = BTreeMap<String, Arc<Mutex<Contents>>>;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Trouble {
    #[default]
    None,
    Full,
    FailingSyncs,
}

#[derive(Default)]
struct State {
    names: Names,
    /// The names as of each directory's last sync.
    synced_names: Names,
    dirs: BTreeSet<String>,
    trouble: Trouble,
}

#[derive(Clone, Default)]
pub(crate) struct SimDisk(Arc<Mutex<State>>);

struct SimFile(SimDisk, Arc<Mutex<Contents>>);

fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

impl SimDisk {
    /// The disk as it is after a power cut. What the dead process still does goes to the old one, and is lost.
    pub(crate) fn after_power_cut(&self) -> Self {
        let state = self.0.lock();
        let survivor = |contents: &Mutex<Contents>| {
            let synced = contents.lock().synced.clone();
            Arc::new(Mutex::new(Contents { written: synced.clone(), synced }))
        };
        let names: Names =
            state.synced_names.iter().map(|(name, contents)| (name.clone(), survivor(contents))).collect();
        Self(Arc::new(Mutex::new(State {
            synced_names: names.clone(),
            names,
            dirs: state.dirs.clone(),
            trouble: Trouble::None,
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
        }
    }

    fn unless(&self, trouble: Trouble, kind: ErrorKind) -> io::Result<()> {
        if self.0.lock().trouble == trouble { Err(kind.into()) } else { Ok(()) }
    }
}

impl Disk for SimDisk {
    fn simulated_delay(&self) -> Option<Duration> {
        Some(Duration::from_millis(1 + u64::from(reweave_types::random::<u8>() % 4)))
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
        Ok(self.0.lock().names.remove(path).map(drop).ok_or(ErrorKind::NotFound)?)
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
