//! Batches that share one commit, though each succeeds or fails alone.

use std::collections::BTreeSet;

use crate::{Batch, CatalogError, Check, Entry, MAX_BATCH, Read, Revision, Span, Store, batch::MAX_BATCH_BYTES};

/// etcd gives a nested transaction only the operations that those around it have left of 128.
const MAX_LEAD_OPERATIONS: usize = 16;
const MAX_RIDER_OPERATIONS: usize = 8;
/// Kept free for the lead, which may be made last.
const LEAD_BYTES: usize = 256 << 10;
const MAX_RACES: usize = 16;

/// If the lead's checks hold, it commits together with each rider whose own hold. If not, nothing does.
///
/// All checks see the store as it was before the commit. So no two of the batches may write one key, and no rider may
/// check what another batch writes.
#[derive(Clone, Debug, Default)]
pub struct Group {
    pub lead: Batch,
    pub riders: Vec<Rider>,
}

/// A batch that changes one key, and what goes with it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Rider {
    pub batch: Batch,
    pub key: Vec<u8>,
    /// The rider is refused if the key has a value that sorts before this. So it can replace one unseen.
    pub floor: Vec<u8>,
    /// It is refused too if the key was written after this. So one that is delayed replaces no later value.
    pub newest: Option<Revision>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ride {
    Committed,
    /// With what its key held.
    Refused(Option<Entry>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GroupCommit {
    pub revision: Revision,
    /// One for each rider.
    pub rides: Vec<Ride>,
}

impl Rider {
    /// Its key is that of the batch's first write.
    pub fn new(batch: Batch) -> Self {
        Self {
            key: batch.writes.first().map(|(key, _)| key.clone()).unwrap_or_default(),
            floor: Vec::new(),
            newest: None,
            batch,
        }
    }

    pub fn over_at_least(self, floor: &[u8]) -> Self {
        Self {
            floor: floor.to_vec(),
            ..self
        }
    }

    pub fn over_none_after(self, revision: Revision) -> Self {
        Self {
            newest: Some(revision),
            ..self
        }
    }

    fn may_replace(&self, entry: &Entry) -> bool {
        entry.value >= self.floor && self.newest.is_none_or(|newest| entry.revision <= newest)
    }
}

/// Counts a group's riders against its limits, as they join.
#[derive(Default)]
pub struct Seats {
    riders: usize,
    bytes: usize,
    checked: BTreeSet<Vec<u8>>,
    written: BTreeSet<Vec<u8>>,
}

impl Seats {
    pub const MAX_RIDERS: usize = 50;

    /// False, with nothing counted, if the rider does not fit or shares a key with another that one of them writes.
    pub fn take(&mut self, rider: &Rider) -> bool {
        let Batch { checks, writes } = &rider.batch;
        let mut checked = BTreeSet::from([&rider.key]);
        for check in checks {
            match check {
                Check::Is(key, _) | Check::Exists(key) => checked.insert(key),
                Check::Empty(_) => return false,
            };
        }
        let written = || writes.iter().map(|(key, _)| key);
        let clashes = checked.iter().any(|&key| self.written.contains(key))
            || written().any(|key| self.written.contains(key) || self.checked.contains(key));

        let newly_checked = checked.iter().filter(|&&key| !self.checked.contains(key)).count();
        let bytes = self.bytes + rider.batch.bytes();
        let fits = self.riders < Self::MAX_RIDERS
            && checks.len().max(writes.len()) <= MAX_RIDER_OPERATIONS
            && self.checked.len() + newly_checked <= MAX_BATCH - MAX_LEAD_OPERATIONS
            && self.written.len() + writes.len() <= MAX_BATCH - MAX_LEAD_OPERATIONS
            && bytes <= MAX_BATCH_BYTES - LEAD_BYTES;
        if clashes || !fits {
            return false;
        }

        self.riders += 1;
        self.bytes = bytes;
        self.checked.extend(checked.into_iter().cloned());
        self.written.extend(written().cloned());
        true
    }
}

impl Group {
    pub(crate) fn alone(lead: Batch) -> Self {
        Self {
            lead,
            riders: Vec::new(),
        }
    }

    /// Holds every backend to the limits of the strictest.
    pub(crate) fn validate(&self) -> Result<(), CatalogError> {
        self.lead.validate()?;
        let mut seats = Seats::default();
        for rider in &self.riders {
            rider.batch.validate()?;
            if !seats.take(rider) {
                let why = "a group's batches are too large, or are not independent";
                return Err(CatalogError::Refused(why.into()));
            }
        }

        let Batch { checks, writes } = &self.lead;
        let is_a_riders = |(key, _): &(Vec<u8>, _)| seats.written.contains(key) || seats.checked.contains(key);
        let fits = checks.len().max(writes.len()) <= MAX_LEAD_OPERATIONS && self.lead.bytes() <= LEAD_BYTES;
        if !fits || writes.iter().any(is_a_riders) {
            let why = "a group's lead is too large, or writes a rider's key";
            return Err(CatalogError::Refused(why.into()));
        }
        Ok(())
    }

    /// Works out which riders commit, given a way to find the first entry of a span. Returns one batch with all their
    /// writes, which requires all that this has relied on. `None` if the lead fails.
    pub(crate) fn decide<E>(
        &self,
        mut first: impl FnMut(&Span) -> Result<Option<Entry>, E>,
    ) -> Result<Option<(Batch, Vec<Ride>)>, E> {
        if !self.lead.holds(&mut first)? {
            return Ok(None);
        }
        let mut merged = self.lead.clone();
        let mut rides = Vec::with_capacity(self.riders.len());
        for rider in &self.riders {
            let Rider { batch, key, .. } = rider;
            let current = first(&Span::key(key))?;
            if current.as_ref().is_some_and(|entry| !rider.may_replace(entry)) || !batch.holds(&mut first)? {
                rides.push(Ride::Refused(current));
                continue;
            }
            let is_as_seen = Check::Is(key.clone(), current.map(|entry| entry.revision));
            for check in batch.checks.iter().chain([&is_as_seen]) {
                if !merged.checks.contains(check) {
                    merged.checks.push(check.clone());
                }
            }
            merged.writes.extend(batch.writes.iter().cloned());
            rides.push(Ride::Committed);
        }
        Ok(Some((merged, rides)))
    }

    /// For a store that has no call for it: reads what the checks name, and commits one batch.
    pub(crate) async fn commit_as_batch(
        &self,
        store: &(impl Store + ?Sized),
    ) -> Result<Option<GroupCommit>, CatalogError> {
        self.validate()?;
        let reads = self.reads();
        for _ in 0..MAX_RACES {
            let pages = store.read(&reads).await?;
            let first = |span: &Span| {
                let found = reads.iter().zip(&pages).find(|(read, _)| read.span == *span);
                Ok::<_, CatalogError>(found.and_then(|(_, page)| page.first().cloned()))
            };
            let Some((batch, rides)) = self.decide(first)? else {
                return Ok(None);
            };
            if let Some(revision) = store.commit(batch).await? {
                return Ok(Some(GroupCommit { revision, rides }));
            }
        }
        Err(CatalogError::Unavailable(
            "a commit kept conflicting with others".into(),
        ))
    }

    fn reads(&self) -> Vec<Read> {
        let batches = self.riders.iter().map(|rider| &rider.batch).chain([&self.lead]);
        let checked = batches.flat_map(|batch| &batch.checks).map(Check::span);
        let mut reads = Vec::<Read>::new();
        for span in checked.chain(self.riders.iter().map(|rider| Span::key(&rider.key))) {
            if reads.iter().all(|read| read.span != span) {
                reads.push(Read::page(span, 1));
            }
        }
        reads
    }
}
