//! Which keys need a visit, and when. Nothing here does I/O.
//!
//! It keeps the earliest items that fit in its memory. A bucket that has lost one to that limit is listed again when that
//! one is due. So between two such listings a whole agenda's worth of items has come due.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use reweave_catalog::{
    Change, Commit, Entry, Found, Key, Record, Revision, Table,
    records::{ObjectKey, Time},
};
use reweave_types::BucketId;

use super::rules::Rules;

/// Times are mostly midnights, so a key that changes often has one item a day.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Item {
    pub(super) time: Time,
    pub(super) bucket: BucketId,
    pub(super) subject: Subject,
    pub(super) name: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Subject {
    Versions,
    Uploads,
}

impl Item {
    pub(super) fn of_versions(key: &ObjectKey, time: Time) -> Self {
        Self {
            time,
            bucket: key.bucket,
            subject: Subject::Versions,
            name: key.name.clone(),
        }
    }

    /// A tree's nodes are about half full.
    fn bytes(&self) -> usize {
        2 * size_of::<Self>() + self.name.len()
    }
}

struct Watched {
    rules: Arc<Rules>,
    /// The agenda has all of its items that are due before this.
    whole_until: Option<Time>,
    /// Unless it is to be listed as soon as can be.
    last_listed: Option<Time>,
    has_unreadable: bool,
}

impl Watched {
    fn new(rules: Arc<Rules>) -> Self {
        Self {
            rules,
            whole_until: Some(Time(0)),
            last_listed: None,
            has_unreadable: false,
        }
    }
}

pub(super) struct Agenda {
    items: BTreeSet<Item>,
    bytes: usize,
    most_bytes: usize,
    buckets: BTreeMap<BucketId, Watched>,
    /// How far the feed has been followed.
    pub(super) reached: Option<Revision>,
}

/// Buckets and their listings.
impl Agenda {
    pub(super) const BYTES: usize = 32 << 20;

    pub(super) fn new(most_bytes: usize) -> Self {
        Self {
            items: BTreeSet::new(),
            bytes: 0,
            most_bytes,
            buckets: BTreeMap::new(),
            reached: None,
        }
    }

    /// Forgets all other buckets, and what it knew of those whose rules have changed.
    pub(super) fn watch(&mut self, rules: BTreeMap<BucketId, Arc<Rules>>) {
        let before = self.buckets.len();
        self.buckets.retain(|id, watched| rules.get(id) == Some(&watched.rules));
        if self.buckets.len() < before {
            self.items.retain(|item| self.buckets.contains_key(&item.bucket));
            self.bytes = self.items.iter().map(Item::bytes).sum();
        }
        for (id, rules) in rules {
            self.buckets.entry(id).or_insert_with(|| Watched::new(rules));
        }
    }

    /// For a feed that begins `after` a revision, and may have missed commits before it.
    pub(super) fn start_afresh(&mut self, after: Option<Revision>) {
        self.reached = after;
        for watched in self.buckets.values_mut() {
            *watched = Watched::new(watched.rules.clone());
        }
    }

    pub(super) fn list_soon(&mut self, bucket: BucketId) {
        if let Some(watched) = self.buckets.get_mut(&bucket) {
            *watched = Watched::new(watched.rules.clone());
        }
    }

    /// False if the bucket needs none, or has had one less than `least_apart` ago.
    pub(super) fn begin_listing(&mut self, bucket: BucketId, now: Time, least_apart: Duration) -> bool {
        let is_long_ago = |last: Time| u128::from(last.0.abs_diff(now.0)) >= least_apart.as_millis();
        let is_due = |watched: &&mut Watched| {
            watched.whole_until.is_some_and(|until| until <= now) && watched.last_listed.is_none_or(is_long_ago)
        };
        let Some(watched) = self.buckets.get_mut(&bucket).filter(is_due) else {
            return false;
        };
        watched.whole_until = None;
        watched.last_listed = Some(now);
        true
    }

    /// Unless it has seen all, and the feed will tell the rest, the bucket is listed again and again.
    pub(super) fn end_listing(&mut self, bucket: BucketId, has_unreadable: bool, is_followed: bool) {
        if let Some(watched) = self.buckets.get_mut(&bucket) {
            watched.has_unreadable = has_unreadable;
            if has_unreadable || !is_followed {
                watched.whole_until = Some(Time(0));
            }
        }
    }

    pub(super) fn has_unreadable(&self) -> bool {
        self.buckets.values().any(|watched| watched.has_unreadable)
    }
}

/// Items.
impl Agenda {
    pub(super) fn add(&mut self, item: Item) {
        let Some(watched) = self.buckets.get(&item.bucket) else {
            return;
        };
        if watched.whole_until.is_some_and(|until| until <= item.time) {
            return;
        }
        let bytes = item.bytes();
        if self.items.insert(item) {
            self.bytes += bytes;
        }
        while self.bytes > self.most_bytes
            && let Some(last) = self.items.pop_last()
        {
            self.bytes -= last.bytes();
            if let Some(watched) = self.buckets.get_mut(&last.bucket) {
                watched.whole_until = watched.whole_until.into_iter().chain([last.time]).min();
            }
        }
    }

    pub(super) fn remove(&mut self, item: &Item) {
        if self.items.remove(item) {
            self.bytes -= item.bytes();
        }
    }

    pub(super) fn due(&self, now: Time) -> Vec<Item> {
        self.items.iter().take_while(|item| item.time <= now).cloned().collect()
    }

    pub(super) fn note_commit(&mut self, commit: &Commit) {
        self.reached = Some(commit.revision);
        for change in &commit.changes {
            if let Some(item) = self.item_after(change) {
                self.add(item);
            }
        }
    }

    fn item_after(&self, change: &Change) -> Option<Item> {
        let (&table, key) = change.key.split_first()?;
        let rules = || Some(&self.buckets.get(&BucketId::decode(&mut &key[..])?)?.rules);
        if table == Table::Upload as u8 {
            return rules()?.upload_item(&written(change)?);
        }
        if table != Table::Object as u8 {
            return None;
        }
        let rules = rules()?;
        let key = ObjectKey::decode(&mut &key[..])?;
        let time = match change.value {
            Some(_) => rules.due_after_write(&written(change)?),
            None => rules.due_after_delete(&key),
        };
        Some(Item::of_versions(&key, time?))
    }
}

fn written<R: Record>(change: &Change) -> Option<Found<R>> {
    let entry = Entry {
        key: change.key.clone(),
        value: change.value.clone()?,
        revision: Revision(0),
    };
    entry.try_into().ok()
}
