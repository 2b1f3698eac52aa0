//! Keeps a write that does not read its key from replacing or deleting a later object.
//!
//! A commit can linger in a network or a pooler until its client has given up, tried again and gone on to write that key
//! anew. So such a commit may replace only what was there at some revision before it was sent. Any will do, but a
//! recent one saves second tries.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use reweave_catalog::{Batch, Revision, Rider};

#[derive(Default)]
pub(crate) struct Horizon(AtomicU64);

impl Horizon {
    /// Takes the latest and not the highest, since a catalogue can go back in time.
    pub(crate) fn note(&self, revision: Revision) {
        self.0.store(revision.0, Relaxed);
    }

    pub(crate) fn now(&self) -> Revision {
        Revision(self.0.load(Relaxed))
    }
}

/// For a batch that writes an object without having read the old one.
pub(crate) fn unseeing(batch: Batch, horizon: Revision) -> Rider {
    Rider::new(batch).over_self_contained().over_none_after(horizon)
}
