//! What a simulated disk holds, both as it was written and as it was last synced.

use std::{
    collections::{BTreeMap, BTreeSet},
    io::{self, ErrorKind},
    sync::Arc,
};

use parking_lot::Mutex;
use reweave_volume::BLOCK;

use super::fault::{Call, DiskFault};

#[derive(Clone, Default)]
pub(super) struct Contents {
    pub(super) written: Vec<u8>,
    pub(super) synced: Vec<u8>,
    pub(super) corrupted: bool,
    /// The calls that fail for this file alone, and their errors.
    pub(super) refusals: BTreeMap<Call, i32>,
    /// Counted in blocks from the start of the file.
    pub(super) bad_sectors: BTreeSet<usize>,
}

pub(super) type Names = BTreeMap<String, Arc<Mutex<Contents>>>;

#[derive(Default)]
pub(super) struct State {
    pub(super) names: Names,
    /// The names as of each directory's last sync.
    pub(super) synced_names: Names,
    pub(super) dirs: BTreeSet<String>,
    pub(super) fault: DiskFault,
    /// With none, it never fills.
    pub(super) capacity_bytes: Option<u64>,
    /// Chunk files that have been deleted since the referee last asked.
    pub(super) removed: Vec<String>,
    pub(super) read_bytes: usize,
    pub(super) gets_garbled_names: bool,
}

impl Contents {
    pub(super) fn admit(&self, call: Call) -> io::Result<()> {
        match self.refusals.get(&call) {
            Some(&error) => Err(io::Error::from_raw_os_error(error)),
            None => Ok(()),
        }
    }
}

impl State {
    pub(super) fn used_bytes(&self) -> u64 {
        self.names
            .values()
            .map(|file| file.lock().written.len().next_multiple_of(BLOCK) as u64)
            .sum()
    }

    pub(super) fn file(&self, path: &str, call: Call) -> io::Result<Arc<Mutex<Contents>>> {
        self.fault.admit(call)?;
        let file = self.names.get(path).ok_or(ErrorKind::NotFound)?;
        file.lock().admit(call)?;
        Ok(file.clone())
    }

    pub(super) fn after_power_cut(&self) -> Self {
        let mut names = Names::new();
        for (name, contents) in &self.synced_names {
            let mut survivor = contents.lock().clone();
            survivor.written.clone_from(&survivor.synced);
            names.insert(name.clone(), Arc::new(Mutex::new(survivor)));
        }
        Self {
            synced_names: names.clone(),
            names,
            dirs: self.dirs.clone(),
            capacity_bytes: self.capacity_bytes,
            ..Self::default()
        }
    }
}
