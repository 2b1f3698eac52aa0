//! A catalogue in memory, whose commits the referee sees before they are applied.

use std::collections::BTreeMap;

use reweave_catalog::{Batch, CatalogError, Check, Entry, Revision, Span};
use reweave_types::random;

use super::referee::Referee;

#[derive(Default)]
pub(crate) struct SimCatalog {
    pub(crate) entries: BTreeMap<Vec<u8>, Entry>,
    pub(crate) revision: u64,
    /// Some commits are applied but reported as failed, and some fail.
    pub(super) flaky: bool,
    pub(super) referee: Option<Referee>,
}

impl SimCatalog {
    pub(super) fn within(&self, span: &Span) -> impl Iterator<Item = &Entry> {
        let start = span.start.clone();
        let end = span.end.clone().max(start.clone());
        self.entries.range(start..end).map(|(_, entry)| entry)
    }

    pub(super) fn commit(&mut self, sender: &str, batch: Batch) -> Result<Option<Revision>, CatalogError> {
        let lost = || CatalogError::Unavailable("the answer was lost".into());
        match random::<u8>() % 8 {
            0 if self.flaky => Err(lost()),
            1 if self.flaky => match self.apply(sender, batch) {
                Some(_) => Err(lost()),
                None => Ok(None),
            },
            _ => Ok(self.apply(sender, batch)),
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

        for (key, value) in batch.writes {
            match value {
                Some(value) => self.entries.insert(key.clone(), Entry { key, value, revision }),
                None => self.entries.remove(&key),
            };
        }
        Some(revision)
    }
}
