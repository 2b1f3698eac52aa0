//! The revisions that this process is dumping, which a compaction should spare.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::Revision;

/// A dump whose reader has stalled must not keep the store full.
const SPARED_FOR: Duration = Duration::from_secs(15 * 60);

pub(super) struct Dump {
    at: Revision,
    began: Instant,
}

#[derive(Default)]
pub(super) struct Dumps(Mutex<Vec<Weak<Dump>>>);

impl Dumps {
    /// It counts until the result is dropped.
    pub(super) fn begin(&self, at: Revision) -> Arc<Dump> {
        let dump = Arc::new(Dump {
            at,
            began: Instant::now(),
        });
        let mut dumps = self.0.lock();
        dumps.retain(|other| other.strong_count() > 0);
        dumps.push(Arc::downgrade(&dump));
        dump
    }

    pub(super) fn oldest(&self) -> Option<Revision> {
        let dumps = self.0.lock();
        let running = dumps.iter().filter_map(Weak::upgrade);
        let spared = running.filter(|dump| dump.began.elapsed() < SPARED_FOR);
        spared.map(|dump| dump.at).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_revision_is_spared_only_while_it_is_dumped() {
        let dumps = Dumps::default();
        let first = dumps.begin(Revision(3));
        let second = dumps.begin(Revision(5));
        assert_eq!(dumps.oldest(), Some(Revision(3)));
        drop(first);
        assert_eq!(dumps.oldest(), Some(Revision(5)));
        drop(second);
        assert_eq!(dumps.oldest(), None);
    }
}
