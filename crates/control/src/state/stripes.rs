//! The coordinator's copy of every stripe's record, and its only way to write to the catalogue.
//!
//! A sealed stripe changes only through here, so keeping up takes reading just the new stripes and the open ones.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use futures::StreamExt;
use parking_lot::Mutex;
use reweave_catalog::{
    Batch, Catalog, CatalogError, Found, Revision, Span,
    records::{Leader, Stripe},
};
use reweave_types::StripeId;
use tokio::time::Instant;

use crate::ControlError;

/// How often records that could not be read are looked for again.
const REREAD_EVERY: Duration = Duration::from_secs(60);

pub(crate) type Known = Arc<Found<Stripe>>;

pub(crate) struct Ledger {
    catalog: Catalog,
    /// The revision at which this coordinator took over.
    term: Revision,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    stripes: BTreeMap<StripeId, Known>,
    next: StripeId,
    /// Stripes that are open, or whose last commit from here has no known outcome.
    unsettled: BTreeSet<StripeId>,
    /// Who is making new files for a stripe, and how many claims they hold.
    claims: BTreeMap<StripeId, (u64, usize)>,
    unreadable: BTreeSet<String>,
    /// When those are due, if there are any.
    reread_at: Option<Instant>,
}

/// While this lives, nobody else moves the stripe's chunks or takes its unnamed files for leftovers.
pub(crate) struct Claim(Arc<Mutex<State>>, StripeId);

impl Drop for Claim {
    fn drop(&mut self) {
        let claims = &mut self.0.lock().claims;
        claims.entry(self.1).and_modify(|(_, count)| *count -= 1);
        claims.retain(|_, (_, count)| *count > 0);
    }
}

impl Ledger {
    pub(crate) async fn take_over(catalog: Catalog) -> Result<Self, ControlError> {
        let term = catalog
            .commit(Batch::default().put(&(), &Leader))
            .await?
            .ok_or(ControlError::Deposed)?;
        Ok(Self {
            catalog,
            term,
            state: Arc::default(),
        })
    }

    pub(crate) fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    pub(crate) async fn still_leading(&self) -> Result<(), ControlError> {
        let leader = self.catalog.get::<Leader>(&()).await?;
        if leader.is_some_and(|leader| leader.revision == self.term) {
            Ok(())
        } else {
            Err(ControlError::Deposed)
        }
    }

    /// Commits unless one of the batch's checks fails, or another coordinator has taken over.
    pub(crate) async fn commit(&self, batch: Batch) -> Result<Option<Revision>, ControlError> {
        match self
            .catalog
            .commit(batch.expect::<Leader>(&(), Some(self.term)))
            .await?
        {
            None => self.still_leading().await.map(|()| None),
            committed => Ok(committed),
        }
    }

    pub(crate) async fn refresh(&self) -> Result<(), ControlError> {
        self.still_leading().await?;
        let (next, unsettled) = {
            let state = self.state.lock();
            (state.next, state.unsettled.clone())
        };
        let mut new = self.catalog.scan::<Stripe>(Span::all::<Stripe>().from::<Stripe>(&next));
        while let Some(found) = new.next().await {
            self.tolerate(found.map(|found| self.remember(found)).map_err(ControlError::from))?;
        }
        let mut reads = futures::stream::iter(unsettled)
            .map(|id| self.read(id))
            .buffer_unordered(16);
        while let Some(read) = reads.next().await {
            self.tolerate(read)?;
        }
        let is_due = self.state.lock().reread_at.is_some_and(|due| due <= Instant::now());
        if is_due { self.reread().await } else { Ok(()) }
    }

    /// Takes in the unreadable records that have been put right, and forgets those that have been removed.
    async fn reread(&self) -> Result<(), ControlError> {
        let mut unreadable = BTreeSet::new();
        let mut all = self.catalog.scan::<Stripe>(Span::all::<Stripe>());
        while let Some(found) = all.next().await {
            match found {
                Err(CatalogError::Unreadable(which)) => unreadable.extend([which]),
                Err(error) => return Err(error.into()),
                // It may instead have been removed since its page was read.
                Ok(found) if self.get(found.key).is_none() => self.tolerate(self.read(found.key).await)?,
                Ok(_) => {}
            }
        }
        let mut state = self.state.lock();
        state.reread_at = (!unreadable.is_empty()).then(|| Instant::now() + REREAD_EVERY);
        state.unreadable = unreadable;
        Ok(())
    }

    /// One record that cannot be read must not keep the other stripes from being repaired.
    fn tolerate<T>(&self, read: Result<T, ControlError>) -> Result<(), ControlError> {
        let Err(ControlError::Catalog(CatalogError::Unreadable(which))) = read else {
            return read.map(drop);
        };
        let mut state = self.state.lock();
        state.reread_at.get_or_insert_with(|| Instant::now() + REREAD_EVERY);
        if state.unreadable.insert(which.clone()) {
            tracing::error!("a stripe's record cannot be read: {which}");
        }
        Ok(())
    }

    /// The stripes' records that this coordinator has failed to read. Nothing is known of where their chunks are.
    pub(crate) fn unreadable(&self) -> BTreeSet<String> {
        self.state.lock().unreadable.clone()
    }

    /// For work that must have covered every stripe.
    pub(crate) fn check_complete(&self) -> Result<(), ControlError> {
        self.unreadable()
            .pop_first()
            .map_or(Ok(()), |which| Err(CatalogError::Unreadable(which).into()))
    }

    fn remember(&self, found: Found<Stripe>) -> Known {
        let (state, found) = (&mut *self.state.lock(), Arc::new(found));
        state.next = state.next.max(StripeId(found.key.0.saturating_add(1)));
        let known = state.stripes.entry(found.key).or_insert_with(|| found.clone());
        if found.revision > known.revision {
            *known = found;
            state.unsettled.remove(&known.key);
        }
        if known.writer.is_some() {
            state.unsettled.insert(known.key);
        }
        known.clone()
    }

    async fn read(&self, id: StripeId) -> Result<Option<Known>, ControlError> {
        let found = self.catalog.get::<Stripe>(&id).await?;
        if found.is_none() {
            let mut state = self.state.lock();
            state.stripes.remove(&id);
            state.unsettled.remove(&id);
        }
        Ok(found.map(|found| self.remember(found)))
    }

    pub(crate) fn get(&self, id: StripeId) -> Option<Known> {
        self.state.lock().stripes.get(&id).cloned()
    }

    pub(crate) fn all(&self) -> Vec<Known> {
        self.state.lock().stripes.values().cloned().collect()
    }

    /// Seals the stripe and applies `change`, together with the batch that it returns. It is called again if the
    /// record changes meanwhile, and returns `None` to leave things as they are.
    pub(crate) async fn update(
        &self,
        id: StripeId,
        change: impl Fn(&mut Stripe) -> Option<Batch>,
    ) -> Result<Option<Known>, ControlError> {
        let mut known = self.get(id);
        while let Some(old) = known {
            let mut record = Stripe {
                writer: None,
                ..old.record.clone()
            };
            let Some(batch) = change(&mut record) else { break };
            self.state.lock().unsettled.insert(id);
            if let Some(revision) = self.commit(batch.replace(&old, &record)).await? {
                return Ok(Some(self.remember(Found {
                    key: id,
                    record,
                    revision,
                })));
            }
            known = self.read(id).await?.filter(|new| new.revision != old.revision);
        }
        Ok(None)
    }

    /// Ends the appends to the stripe, and gives it as it then is.
    pub(crate) async fn seal(&self, stripe: Known) -> Result<Known, ControlError> {
        if stripe.writer.is_none() {
            return Ok(stripe);
        }
        Ok(self
            .update(stripe.key, |_| Some(Batch::default()))
            .await?
            .unwrap_or(stripe))
    }

    /// Deletes the stripe's record together with `batch`, and says whether it is gone.
    pub(crate) async fn remove(&self, stripe: &Known, batch: Batch) -> Result<bool, ControlError> {
        self.state.lock().unsettled.insert(stripe.key);
        self.commit(batch.remove(stripe)).await?;
        Ok(self.read(stripe.key).await?.is_none())
    }

    /// `None` if another owner has the stripe.
    pub(crate) fn claim(&self, id: StripeId, owner: u64) -> Option<Claim> {
        let mut state = self.state.lock();
        let (holder, count) = state.claims.entry(id).or_insert((owner, 0));
        (*holder == owner).then(|| {
            *count += 1;
            Claim(self.state.clone(), id)
        })
    }
}
