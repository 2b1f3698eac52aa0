//! A group as the arguments of `reweave_group_1`, the function in `calls.sql` that commits it, and what that answers.

use std::collections::BTreeMap;

use tokio_postgres::{Error, Row, types::Type};

use super::pool::Value;
use crate::{Batch, Check, Entry, Group, GroupCommit, Revision, Ride};

pub(super) const COMMIT: &str = "SELECT * FROM reweave_group_1($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12)";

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

    checkers: Vec<i32>,
    checked: Vec<Vec<u8>>,
    ends: Vec<Option<Vec<u8>>>,
    revisions: Vec<i64>,

    writers: Vec<i32>,
    keys: Vec<Vec<u8>>,
    values: Vec<Option<Vec<u8>>>,

    rider_keys: Vec<Vec<u8>>,
    floors: Vec<Vec<u8>>,
    newest: Vec<Option<i64>>,
}

impl Arguments {
    pub(super) fn new(group: Group) -> Self {
        let mut arguments = Self::default();
        for (lock, mode) in locks(&group) {
            arguments.locks.push(lock as i32);
            arguments.exclusive.push(mode == Mode::Exclusive);
        }
        arguments.add(0, group.lead);
        for (number, rider) in (1..).zip(group.riders) {
            arguments.add(number, rider.batch);
            arguments.rider_keys.push(rider.key);
            arguments.floors.push(rider.floor);
            arguments.newest.push(rider.newest.map(|newest| newest.0 as i64));
        }
        arguments
    }

    fn add(&mut self, number: i32, batch: Batch) {
        for check in batch.checks {
            let (key, end, revision) = match check {
                Check::Is(key, Some(revision)) => (key, None, revision.0 as i64),
                Check::Is(key, None) => (key, None, ABSENT),
                Check::Exists(key) => (key, None, ANY_REVISION),
                Check::Empty(span) => (span.start, Some(span.end), ABSENT),
            };
            self.checkers.push(number);
            self.checked.push(key);
            self.ends.push(end);
            self.revisions.push(revision);
        }
        for (key, value) in batch.writes {
            self.writers.push(number);
            self.keys.push(key);
            self.values.push(value);
        }
    }

    pub(super) fn in_order(&self) -> [Value<'_>; 12] {
        [
            (&self.locks, Type::INT4_ARRAY),
            (&self.exclusive, Type::BOOL_ARRAY),
            (&self.checkers, Type::INT4_ARRAY),
            (&self.checked, Type::BYTEA_ARRAY),
            (&self.ends, Type::BYTEA_ARRAY),
            (&self.revisions, Type::INT8_ARRAY),
            (&self.writers, Type::INT4_ARRAY),
            (&self.keys, Type::BYTEA_ARRAY),
            (&self.values, Type::BYTEA_ARRAY),
            (&self.rider_keys, Type::BYTEA_ARRAY),
            (&self.floors, Type::BYTEA_ARRAY),
            (&self.newest, Type::INT8_ARRAY),
        ]
    }

    pub(super) fn outcome(&self, rows: &[Row]) -> Result<Option<GroupCommit>, Error> {
        let Some((lead, refusals)) = rows.split_last() else {
            return Ok(None);
        };
        let mut refused = BTreeMap::<i32, &Row>::new();
        for row in refusals {
            refused.insert(row.try_get(0)?, row);
        }
        let ride = |(number, key): (i32, &Vec<u8>)| match refused.get(&number) {
            Some(row) => Ok(Ride::Refused(entry(key, row)?)),
            None => Ok(Ride::Committed),
        };
        Ok(Some(GroupCommit {
            revision: revision(lead)?,
            rides: (1..).zip(&self.rider_keys).map(ride).collect::<Result<_, Error>>()?,
        }))
    }
}

fn revision(row: &Row) -> Result<Revision, Error> {
    Ok(Revision(row.try_get::<_, i64>(2)? as u64))
}

fn entry(key: &[u8], row: &Row) -> Result<Option<Entry>, Error> {
    let Some(value) = row.try_get(1)? else { return Ok(None) };
    Ok(Some(Entry {
        key: key.to_vec(),
        value,
        revision: revision(row)?,
    }))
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

/// The locks that a group needs, in the order in which every commit takes them.
fn locks(group: &Group) -> BTreeMap<u32, Mode> {
    let mut locks = BTreeMap::new();
    let mut need = |lock: u32, mode: Mode| {
        let strongest = locks.entry(lock).or_insert(mode);
        *strongest = mode.max(*strongest);
    };
    let batches = || group.riders.iter().map(|rider| &rider.batch).chain([&group.lead]);
    for rider in &group.riders {
        need(key_lock(&rider.key), Mode::Shared);
    }
    for check in batches().flat_map(|batch| &batch.checks) {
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
    for (key, _) in batches().flat_map(|batch| &batch.writes) {
        need(table_lock(key), Mode::Shared);
        need(key_lock(key), Mode::Exclusive);
    }
    locks
}
