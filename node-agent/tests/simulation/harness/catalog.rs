//! A catalogue in memory, whose commits the referee sees before they are applied.

use std::collections::BTreeMap;

use reweave_catalog::{
    Batch, CatalogError, Change, Check, Commit, Entry, Revision, Room, Span, Table, records::NamePage,
};
use reweave_types::random;

use super::referee::Referee;

#[derive(Default)]
pub(crate) struct SimCatalog {
    pub(crate) entries: BTreeMap<Vec<u8>, Entry>,
    pub(crate) revision: u64,
    /// Some commits are applied but reported as failed, and some fail.
    pub(crate) flaky: bool,
    /// Every commit that is applied is reported as failed.
    pub(crate) loses_answers: bool,
    /// Every read fails.
    pub(crate) fails_reads: bool,
    /// Like an etcd at its quota, it refuses every batch with a put.
    pub(crate) is_full: bool,
    /// It calls itself full, but takes every batch.
    pub(crate) is_nearly_full: bool,
    pub(super) referee: Option<Referee>,
    /// Every commit, in order.
    pub(crate) history: Vec<Commit>,
    /// A feed can begin no earlier.
    pub(super) forgotten: Revision,
    /// Differs for each catalogue, and once commits are lost. A feed ends when it changes.
    pub(super) life: u64,
    /// Feeds get nothing for now.
    pub(crate) feed_is_stalled: bool,
}

impl SimCatalog {
    pub(super) fn within(&self, span: &Span) -> impl Iterator<Item = &Entry> {
        let start = span.start.clone();
        let end = span.end.clone().max(start.clone());
        self.entries.range(start..end).map(|(_, entry)| entry)
    }

    pub(super) fn commit(&mut self, sender: &str, batch: Batch) -> Result<Option<Revision>, CatalogError> {
        if self.is_full && batch.has_puts() {
            return Err(CatalogError::full("it takes no puts"));
        }
        let lost = || CatalogError::Unavailable("the answer was lost".into());
        match random::<u8>() % 8 {
            0 if self.flaky => Err(lost()),
            draw if self.loses_answers || (draw == 1 && self.flaky) => match self.apply(sender, batch) {
                Some(_) => Err(lost()),
                None => Ok(None),
            },
            _ => Ok(self.apply(sender, batch)),
        }
    }

    /// All but what a store says of itself.
    pub(super) fn names_and_places(&self) -> Vec<(&Vec<u8>, &Vec<u8>)> {
        let names = Span::all::<NamePage>();
        let is_its_own =
            |key: &[u8]| [Table::Cluster as u8, Table::Leader as u8].contains(&key[0]) && !names.contains(key);
        let shared = self.entries.iter().filter(|(key, _)| !is_its_own(key));
        shared.map(|(key, entry)| (key, &entry.value)).collect()
    }

    pub(super) fn room(&self) -> Room {
        if self.is_full || self.is_nearly_full {
            Room::Full("the story says so".into())
        } else {
            Room::Plenty
        }
    }

    fn holds(&self, check: &Check) -> bool {
        match check {
            Check::Is(key, revision) => self.entries.get(key).map(|entry| entry.revision) == *revision,
            Check::Exists(key) => self.entries.contains_key(key),
            Check::Empty(span) => self.within(span).next().is_none(),
        }
    }

    fn apply(&mut self, sender: &str, batch: Batch) -> Option<Revision> {
        if !batch.checks.iter().all(|check| self.holds(check)) {
            return None;
        }
        self.revision += 1;
        let revision = Revision(self.revision);
        if let Some(referee) = &mut self.referee {
            referee.check(&self.entries, sender, &batch);
        }

        let mut changes = Vec::new();
        for (key, value) in batch.writes {
            let replaced = self.set(key.clone(), value.clone(), revision);
            if value.is_some() || replaced.is_some() {
                changes.push(Change { key, value, replaced });
            }
        }
        changes.sort_by(|a, b| a.key.cmp(&b.key));
        if !changes.is_empty() {
            self.history.push(Commit { revision, changes });
        }
        Some(revision)
    }

    /// Returns the value that it replaces.
    fn set(&mut self, key: Vec<u8>, value: Option<Vec<u8>>, revision: Revision) -> Option<Vec<u8>> {
        let replaced = match value {
            Some(value) => self.entries.insert(key.clone(), Entry { key, value, revision }),
            None => self.entries.remove(&key),
        };
        replaced.map(|entry| entry.value)
    }

    /// What a feed that began in `life` gets next.
    pub(super) fn commits_after(&self, life: u64, after: Revision) -> Result<Vec<Commit>, CatalogError> {
        let is_broken = life != self.life || after < self.forgotten || (self.flaky && random::<u8>() < 16);
        if is_broken {
            return Err(CatalogError::Unavailable("the feed broke".into()));
        }
        if self.feed_is_stalled {
            return Ok(Vec::new());
        }
        let first = self.history.partition_point(|commit| commit.revision <= after);
        Ok(self.history[first..].to_vec())
    }

    /// As when a server restarts, with none of its history.
    pub(crate) fn forget_history(&mut self) {
        self.life = random();
        self.forgotten = Revision(self.revision);
    }

    /// Loses the commits after `revision`, as a standby that is promoted does. Their revisions are used again.
    pub(crate) fn go_back_to(&mut self, revision: Revision) {
        *self = self.as_of(revision);
    }

    /// A catalogue that has had only the commits up to `revision`.
    pub(crate) fn as_of(&self, revision: Revision) -> Self {
        let mut past = Self {
            revision: revision.0,
            life: random(),
            ..Self::default()
        };
        for commit in self.history.iter().take_while(|commit| commit.revision <= revision) {
            for change in &commit.changes {
                past.set(change.key.clone(), change.value.clone(), commit.revision);
            }
            past.history.push(commit.clone());
        }
        past
    }
}
