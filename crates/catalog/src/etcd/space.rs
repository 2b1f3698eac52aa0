//! One of the key spaces that a catalogue has in etcd, and the requests that name its keys.

use super::wire::{self, Compare, Operation, RangeRequest, RangeResponse, RequestOp, Write};
use crate::{Check, Entry, Read, Revision};

/// The revision that etcd takes an absent key, and an empty range, to have.
const ABSENT: Revision = Revision(0);

/// What its keys start with.
pub(super) struct Space(pub(super) Vec<u8>);

impl Space {
    pub(super) fn key(&self, key: &[u8]) -> Vec<u8> {
        [&self.0, key].concat()
    }

    pub(super) fn range(&self, read: &Read) -> RangeRequest {
        let range_end = match read.span.only_key() {
            // etcd takes a limit of 0 for none.
            _ if read.limit == 0 || read.span.is_empty() => self.key(&read.span.start),
            Some(_) => Vec::new(),
            None => self.key(&read.span.end),
        };
        RangeRequest {
            key: self.key(&read.span.start),
            range_end,
            limit: read.limit.try_into().unwrap_or(0),
            revision: 0,
            keys_only: !read.wants_values,
        }
    }

    pub(super) fn entries(&self, reply: RangeResponse) -> Vec<Entry> {
        let entries = reply.kvs.into_iter().filter_map(|found| {
            Some(Entry {
                key: found.key.strip_prefix(&self.0[..])?.to_vec(),
                value: found.value,
                revision: Revision(found.mod_revision as u64),
            })
        });
        entries.collect()
    }

    /// A check as etcd writes it, unless it holds whatever etcd has.
    pub(super) fn compare(&self, check: &Check) -> Option<Compare> {
        let compare = |key: &[u8], result: i32, revision: Revision| Compare {
            result,
            target: wire::MOD_REVISION,
            key: self.key(key),
            mod_revision: Some(revision.0 as i64),
            ..Compare::default()
        };
        match check {
            Check::Is(key, revision) => Some(compare(key, wire::EQUAL, revision.unwrap_or(ABSENT))),
            Check::Exists(key) => Some(compare(key, wire::GREATER, ABSENT)),
            Check::Empty(span) if span.is_empty() => None,
            Check::Empty(span) => Some(Compare {
                range_end: self.key(&span.end),
                ..compare(&span.start, wire::EQUAL, ABSENT)
            }),
        }
    }

    /// It is true of an absent key.
    pub(super) fn is_not_after(&self, key: &[u8], revision: Revision) -> Compare {
        Compare {
            result: wire::LESS,
            target: wire::MOD_REVISION,
            key: self.key(key),
            mod_revision: Some(i64::try_from(revision.0).unwrap_or(i64::MAX).saturating_add(1)),
            ..Compare::default()
        }
    }

    /// It is false of an absent key.
    pub(super) fn value_is_before(&self, key: &[u8], value: Vec<u8>) -> Compare {
        Compare {
            result: wire::LESS,
            target: wire::VALUE,
            key: self.key(key),
            value: Some(value),
            ..Compare::default()
        }
    }

    /// A put, or with no value a delete.
    pub(super) fn write(&self, key: &[u8], value: Option<Vec<u8>>) -> RequestOp {
        let key = self.key(key);
        match value {
            Some(value) => Operation::Put(Write { key, value }).into(),
            None => Operation::Delete(Write { key, value: Vec::new() }).into(),
        }
    }
}
