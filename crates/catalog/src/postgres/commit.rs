//! A batch as the arguments of `reweave_commit_1`, the function in `schema.sql` that commits it.

use std::collections::BTreeMap;

use tokio_postgres::types::ToSql;

use crate::{Batch, Check};

/// The first locks are those of whole tables.
const TABLE_LOCKS: u32 = 256;
/// Keys share this many locks, which bounds the server's lock table.
const KEY_LOCKS: u32 = 1024;

/// What a check gives in place of a revision.
const ABSENT: i64 = 0;
const ANY_REVISION: i64 = -1;

/// The arrays of each group run side by side.
#[derive(Default)]
pub(super) struct Arguments {
    locks: Vec<i32>,
    exclusive: Vec<bool>,

    checked: Vec<Vec<u8>>,
    ends: Vec<Option<Vec<u8>>>,
    revisions: Vec<i64>,

    keys: Vec<Vec<u8>>,
    values: Vec<Option<Vec<u8>>>,
}

impl Arguments {
    pub(super) fn new(batch: Batch) -> Self {
        let mut arguments = Self::default();
        for (lock, mode) in locks(&batch) {
            arguments.locks.push(lock as i32);
            arguments.exclusive.push(mode == Mode::Exclusive);
        }
        for check in batch.checks {
            match check {
                Check::Is(key, Some(revision)) => arguments.check(key, None, revision.0 as i64),
                Check::Is(key, None) => arguments.check(key, None, ABSENT),
                Check::Exists(key) => arguments.check(key, None, ANY_REVISION),
                Check::Empty(span) => arguments.check(span.start, Some(span.end), ABSENT),
            }
        }
        for (key, value) in batch.writes {
            arguments.keys.push(key);
            arguments.values.push(value);
        }
        arguments
    }

    fn check(&mut self, key: Vec<u8>, end: Option<Vec<u8>>, revision: i64) {
        self.checked.push(key);
        self.ends.push(end);
        self.revisions.push(revision);
    }

    pub(super) fn in_order(&self) -> [&(dyn ToSql + Sync); 7] {
        [
            &self.locks,
            &self.exclusive,
            &self.checked,
            &self.ends,
            &self.revisions,
            &self.keys,
            &self.values,
        ]
    }
}

/// From the weaker to the stronger.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Mode {
    Shared,
    Exclusive,
}

fn table_lock(key: &[u8]) -> u32 {
    key.first().copied().map_or(0, u32::from)
}

fn key_lock(key: &[u8]) -> u32 {
    TABLE_LOCKS + crc_fast::crc32_iscsi(key) % KEY_LOCKS
}

/// The locks that a batch needs, in the order in which every batch takes them.
fn locks(batch: &Batch) -> BTreeMap<u32, Mode> {
    let mut locks = BTreeMap::new();
    let mut need = |lock: u32, mode: Mode| {
        let strongest = locks.entry(lock).or_insert(mode);
        *strongest = mode.max(*strongest);
    };
    for check in &batch.checks {
        match check {
            Check::Is(key, _) | Check::Exists(key) => need(key_lock(key), Mode::Shared),
            // No key can be added to the span while nobody else writes to its table.
            Check::Empty(span) => {
                for lock in table_lock(&span.start)..=table_lock(&span.end) {
                    need(lock, Mode::Exclusive);
                }
            }
        }
    }
    for (key, _) in &batch.writes {
        need(table_lock(key), Mode::Shared);
        need(key_lock(key), Mode::Exclusive);
    }
    locks
}
