//! The coordinator's copy of every stripe's record, and its only way to change one.
//!
//! A sealed stripe changes only through here, so keeping up takes reading just the new stripes and the open ones.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use futures::StreamExt;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use reweave_catalog::{
    Batch, CatalogError, Check, Found, Read, Span,
    records::{Dead, NamePage, Reference, Stripe},
};
use reweave_types::{ChunkId, StripeId};
use tokio::time::Instant;

use super::{
    contents::delete_stale_names,
    known::{CachedStripe, Known},
    locks::{Owner, StripeLock, StripeLocks},
    witness::Witness,
};
use crate::{error::ControlError, term::Term};

/// How often records that could not be read are looked for again.
const REREAD_EVERY: Duration = Duration::from_secs(60);

pub(crate) struct StripeCache {
    term: Term,
    cache: Mutex<Cache>,
    locks: StripeLocks,
    witness: Witness,
}

#[derive(Default)]
struct Cache {
    known: Known,
    /// Stripes that are open, or whose last commit from here has no known outcome. Each refresh reads them.
    maybe_stale: BTreeSet<StripeId>,
    unreadable: BTreeSet<String>,
    /// When those are due, if there are any.
    reread_at: Option<Instant>,
}

/// What is known.
impl StripeCache {
    pub(crate) fn new(term: &Term) -> Self {
        Self {
            term: term.clone(),
            cache: Mutex::default(),
            locks: StripeLocks::default(),
            witness: Witness::default(),
        }
    }

    /// It is locked for as long as this lives.
    pub(crate) fn known(&self) -> MappedMutexGuard<'_, Known> {
        MutexGuard::map(self.cache.lock(), |cache| &mut cache.known)
    }

    pub(crate) fn get(&self, id: StripeId) -> Option<CachedStripe> {
        self.known().get(id)
    }

    pub(crate) fn naming(&self, chunk: ChunkId) -> Option<CachedStripe> {
        self.known().naming(chunk)
    }

    /// The stripes' records that this coordinator has failed to read. Nothing is known of where their chunks are.
    pub(crate) fn unreadable(&self) -> BTreeSet<String> {
        self.cache.lock().unreadable.clone()
    }

    /// For work that must have covered every stripe.
    pub(crate) fn check_complete(&self) -> Result<(), ControlError> {
        match self.unreadable().pop_first() {
            Some(which) => Err(CatalogError::Unreadable(which).into()),
            None => Ok(()),
        }
    }
}

/// Changing stripes.
impl StripeCache {
    /// `None` if another owner has the stripe.
    pub(crate) fn try_lock(&self, id: StripeId, owner: Owner) -> Option<StripeLock> {
        self.locks.try_lock(id, owner)
    }

    /// Seals the stripe and applies `change`, in one commit with the batch that it returns. It is called again if the
    /// record changes meanwhile, and returns `None` to leave things as they are.
    pub(crate) async fn seal_and_update(
        &self,
        id: StripeId,
        change: impl Fn(&mut Stripe) -> Option<Batch>,
    ) -> Result<Option<CachedStripe>, ControlError> {
        let mut cached = self.get(id);
        while let Some(old) = cached {
            let mut record = Stripe {
                writer: None,
                ..old.record.clone()
            };
            let Some(batch) = change(&mut record) else { break };

            self.cache.lock().maybe_stale.insert(id);
            if let Some(revision) = self.term.commit(batch.replace(&old, &record)).await? {
                let new = Found {
                    key: id,
                    record,
                    revision,
                };
                return Ok(Some(self.remember(new)));
            }
            // If the record is as it was, one of the batch's own checks failed, and would fail again.
            cached = self.read(id).await?.filter(|new| new.revision != old.revision);
        }
        Ok(None)
    }

    /// Ends the appends to the stripe, and gives it as it then is.
    pub(crate) async fn seal(&self, stripe: CachedStripe) -> Result<CachedStripe, ControlError> {
        if stripe.writer.is_none() {
            return Ok(stripe);
        }
        let sealed = self.seal_and_update(stripe.key, |_| Some(Batch::default())).await?;
        Ok(sealed.unwrap_or(stripe))
    }

    /// Removes a stripe and declares its chunks dead, unless something refers to it or a job is working on it. Returns
    /// what it removed.
    ///
    /// No record ever names a stripe that is gone: this commit requires that the stripe has no references and no names,
    /// and one that adds either requires that the stripe exists. Since it is one commit, a crash leaves either the stripe
    /// or a `Dead` record for each of its files. No file is deleted here.
    pub(crate) async fn remove_if_unreferenced(&self, id: StripeId) -> Result<Option<CachedStripe>, ControlError> {
        let Some(_lock) = self.try_lock(id, Owner::unique()) else {
            return Ok(None);
        };
        let Some(stripe) = self.get(id) else {
            return Ok(None);
        };

        // Checking a range in a commit has etcd read all of it, so that is done only when it looks empty.
        let references = Span::under::<Reference>(&id);
        match self.term.catalog().page::<Reference>(&references, 1).await {
            Ok(first) if first.is_empty() => {}
            Ok(_) | Err(CatalogError::Unreadable(_)) => return Ok(None),
            Err(error) => return Err(error.into()),
        }

        match delete_stale_names(&self.term, id).await {
            Ok(true) => {}
            Ok(false) | Err(ControlError::Catalog(CatalogError::Unreadable(_))) => return Ok(None),
            Err(error) => return Err(error),
        }

        let mut batch = Batch::default()
            .check(Check::Empty(references))
            .check(Check::Empty(Span::under::<NamePage>(&id)));
        for file in stripe.files(id) {
            batch = batch.put(&file, &Dead);
        }
        self.cache.lock().maybe_stale.insert(id);
        self.witness.excuse(id);
        self.term.commit(batch.remove(&stripe)).await?;

        // Whether or not the checks held, this brings the cache up to date.
        let is_gone = self.read(id).await?.is_none();
        Ok(is_gone.then_some(stripe))
    }
}

/// Keeping up with the catalogue.
impl StripeCache {
    pub(crate) async fn refresh(&self) -> Result<(), ControlError> {
        self.term.still_leading().await?;
        self.witness.check(self.term.catalog()).await?;
        let (next, maybe_stale) = {
            let cache = self.cache.lock();
            (cache.known.next, cache.maybe_stale.clone())
        };

        let unseen = Span::all::<Stripe>().from::<Stripe>(&next);
        let mut records = self.term.catalog().scan::<Stripe>(unseen);
        while let Some(record) = records.next().await {
            if let Some(found) = self.note_if_unreadable(record)? {
                self.remember(found);
            }
        }

        let reads: Vec<Read> = maybe_stale.iter().map(Read::record::<Stripe>).collect();
        let mut answers = self.term.catalog().read(&reads).await?;
        for id in maybe_stale {
            if let Some(found) = self.note_if_unreadable(answers.record())? {
                self.take_in(id, found);
            }
        }

        let is_due = self.cache.lock().reread_at.is_some_and(|due| due <= Instant::now());
        if is_due { self.reread().await } else { Ok(()) }
    }

    /// Waits until a refresh finds that the catalogue has lost a commit that is cached here. Only a new cache mends that.
    pub(crate) async fn until_ahead_of_catalog(&self) {
        self.witness.until_lost().await;
    }

    /// Takes in the unreadable records that have been put right, and forgets those that have been removed.
    async fn reread(&self) -> Result<(), ControlError> {
        let mut unreadable = BTreeSet::new();
        let mut records = self.term.catalog().scan::<Stripe>(Span::all::<Stripe>());
        while let Some(record) = records.next().await {
            match record {
                Err(CatalogError::Unreadable(which)) => {
                    unreadable.insert(which);
                }
                Err(error) => return Err(error.into()),
                // It may instead have been removed since its page was read.
                Ok(found) if self.get(found.key).is_none() => {
                    self.note_if_unreadable(self.read(found.key).await)?;
                }
                Ok(_) => {}
            }
        }

        let mut cache = self.cache.lock();
        cache.reread_at = (!unreadable.is_empty()).then(|| Instant::now() + REREAD_EVERY);
        cache.unreadable = unreadable;
        Ok(())
    }

    /// One record that cannot be read must not keep the other stripes from being repaired.
    fn note_if_unreadable<T>(&self, read: Result<T, CatalogError>) -> Result<Option<T>, CatalogError> {
        let Err(CatalogError::Unreadable(which)) = read else {
            return read.map(Some);
        };
        let mut cache = self.cache.lock();
        cache.reread_at.get_or_insert_with(|| Instant::now() + REREAD_EVERY);
        if cache.unreadable.insert(which.clone()) {
            tracing::error!("a stripe's record cannot be read: {which}");
        }
        Ok(None)
    }

    async fn read(&self, id: StripeId) -> Result<Option<CachedStripe>, CatalogError> {
        Ok(self.take_in(id, self.term.catalog().get(&id).await?))
    }

    fn take_in(&self, id: StripeId, found: Option<Found<Stripe>>) -> Option<CachedStripe> {
        if found.is_none() {
            let mut cache = self.cache.lock();
            cache.known.remove(id);
            cache.maybe_stale.remove(&id);
        }
        found.map(|found| self.remember(found))
    }

    /// Keeps the newer of `found` and the cached record, and returns that one.
    fn remember(&self, found: Found<Stripe>) -> CachedStripe {
        let id = found.key;
        self.witness.note(id, found.revision);
        let found = Arc::new(found);
        let cache = &mut *self.cache.lock();
        if cache.known.insert(found.clone()) {
            cache.maybe_stale.remove(&id);
        }
        let cached = cache.known.get(id).unwrap_or(found);
        if cached.writer.is_some() {
            cache.maybe_stale.insert(id);
        }
        cached
    }
}
