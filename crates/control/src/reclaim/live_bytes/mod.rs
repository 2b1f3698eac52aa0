//! How many live bytes each stripe has. The `counts` `follow` the feed, and one that is in doubt is made again from its
//! stripe's records. With no feed to follow, so is that of each stripe that changes.
//!
//! The counts only guide. A stripe is removed on the catalogue's word that nothing refers to it.

mod counts;
mod follow;

use std::{convert::Infallible, sync::Arc, time::Duration};

use futures::TryStreamExt;
use parking_lot::Mutex;
use reweave_catalog::{
    Revision,
    records::{BlobPage, Bookmark, Referrer},
};
use reweave_types::StripeId;
use tokio::time::{Instant, sleep};

use self::{counts::Counts, follow::Follower};
use crate::{
    error::ControlError,
    failures::{Failures, Task},
    state::{CachedStripe, Settling, StripeCache, payload_bytes, referrers},
    term::Term,
};

/// Records that one pass may read. A stripe counts for at least `MIN_COST`.
const PASS_BUDGET: usize = 10_000;
const MIN_COST: usize = 50;
/// Stripes that are shown before other tasks get a turn.
const STRIPES_PER_TURN: usize = 4096;
const CATCH_UP_WITHIN: Duration = Duration::from_secs(5);

pub(crate) struct Counted {
    pub(crate) stripe: CachedStripe,
    pub(crate) live_bytes: u64,
}

impl Counted {
    /// The bytes of objects that the stripe's rows have room for.
    pub(crate) fn payload_bytes(&self) -> u64 {
        payload_bytes(&self.stripe)
    }

    pub(crate) fn live_share(&self) -> f64 {
        (self.live_bytes as f64 / self.payload_bytes() as f64).min(1.0)
    }

    pub(crate) fn is_short(&self) -> bool {
        self.stripe.writer.is_none() && self.stripe.blocks < self.stripe.capacity / 4
    }
}

/// What a stripe's records come to. Bytes that several of them share count once.
struct Recount {
    live_bytes: u64,
    records: usize,
    has_copies: bool,
}

pub(crate) struct LiveBytes {
    term: Term,
    stripes: Arc<StripeCache>,
    settling: Arc<Settling>,
    failures: Arc<Failures>,
    counts: Mutex<Counts>,
}

impl LiveBytes {
    pub(crate) fn new(
        term: &Term,
        stripes: &Arc<StripeCache>,
        settling: &Arc<Settling>,
        failures: &Arc<Failures>,
    ) -> Self {
        Self {
            term: term.clone(),
            stripes: stripes.clone(),
            settling: settling.clone(),
            failures: failures.clone(),
            counts: Mutex::default(),
        }
    }

    pub(crate) async fn follow(&self) -> Infallible {
        let follower = Follower {
            catalog: self.term.catalog(),
            counts: &self.counts,
        };
        follower.run().await
    }

    pub(super) fn page_maybe_deleted(&self, page: &BlobPage) {
        let mut counts = self.counts.lock();
        if counts.following.is_none() {
            page.by_stripe().into_keys().for_each(|stripe| counts.doubt(stripe));
        }
    }

    /// For when others than this coordinator may have deleted pages.
    pub(crate) fn pages_maybe_deleted(&self) {
        let mut counts = self.counts.lock();
        if counts.following.is_none() {
            counts.doubt_all();
        }
    }

    /// Has the stripe counted again.
    pub(crate) fn forget(&self, stripe: StripeId) {
        let mut counts = self.counts.lock();
        counts.hide(stripe);
        counts.doubt(stripe);
    }

    /// An upload's rows come before its references, so a stripe that has changed is not shown until it has settled.
    fn note_changed_stripes(&self) {
        let changed = self.stripes.known().take_changed();
        let mut counts = self.counts.lock();
        for stripe in changed {
            counts.hide(stripe);
            counts.pending.insert(stripe);
            if counts.following.is_none() {
                counts.doubt(stripe);
            }
        }
    }

    /// Shows the counts that have changed, and makes a few of the doubtful ones again.
    pub(crate) async fn count_some(&self) -> Result<(), ControlError> {
        self.note_changed_stripes();
        let mut settled = self.settling.settled().await?;
        let pending: Vec<StripeId> = {
            let mut counts = self.counts.lock();
            if counts.is_in_pass() {
                return Ok(());
            }
            counts.tidy();
            if let Some(following) = counts.following {
                settled = settled.min(Some(following.reached));
            }
            counts.pending.iter().copied().collect()
        };

        let pass = self.failures.pass(Task::CountBytes);
        let mut cost = 0;
        for (number, id) in pending.into_iter().enumerate() {
            if number % STRIPES_PER_TURN == 0 {
                tokio::task::yield_now().await;
            }
            let Some(stripe) = self.settled_stripe(id, settled) else {
                continue;
            };
            if !self.counts.lock().is_doubtful(id) {
                self.show(stripe);
            } else if cost < PASS_BUDGET {
                let recount = async {
                    cost += self.recount(id).await?.records.max(MIN_COST);
                    self.show(stripe);
                    Ok(())
                };
                pass.attempt(format!("stripe {id}"), recount).await?;
            }
        }
        if cost < PASS_BUDGET {
            pass.end();
        }
        Ok(())
    }

    fn settled_stripe(&self, id: StripeId, settled: Option<Revision>) -> Option<CachedStripe> {
        if self.stripes.known().is_gone(id) {
            self.counts.lock().remove(id);
        }
        let stripe = self.stripes.get(id)?;
        (stripe.blocks > 0 && Some(stripe.revision) <= settled).then_some(stripe)
    }

    fn show(&self, stripe: CachedStripe) {
        let mut counts = self.counts.lock();
        if !counts.is_in_pass() {
            let live_bytes = counts.live_bytes(stripe.key);
            counts.show(&Counted { stripe, live_bytes });
        }
    }

    async fn recount(&self, id: StripeId) -> Result<Recount, ControlError> {
        self.counts.lock().begin_recount(id);
        let counted = async { Ok((self.read_count(id).await?, self.term.catalog().revision().await?)) }.await;
        let mut counts = self.counts.lock();
        let (recount, revision) = counted.inspect_err(|_: &ControlError| counts.doubt(id))?;
        counts.end_recount(id, recount.live_bytes, recount.has_copies, revision);
        Ok(recount)
    }

    async fn read_count(&self, id: StripeId) -> Result<Recount, ControlError> {
        let mut recount = Recount {
            live_bytes: 0,
            records: 0,
            has_copies: false,
        };
        // Each extent's start and end, counted as if rows were far apart.
        let mut runs = Vec::new();
        let mut listed = referrers(self.term.catalog(), id);
        while let Some(referrer) = listed.try_next().await? {
            recount.records += 1;
            recount.has_copies |= matches!(&referrer, Some(Referrer::Page(page)) if page.blob().is_copy());
            let extents = referrer.iter().flat_map(Referrer::extents);
            for extent in extents.filter(|extent| extent.stripe == id) {
                let start = u64::from(extent.row) << 32 | u64::from(extent.offset);
                runs.push((start, start.saturating_add(extent.len.into())));
            }
        }

        runs.sort_unstable();
        let mut covered = 0;
        for (start, end) in runs {
            recount.live_bytes += end.saturating_sub(start.max(covered));
            covered = covered.max(end);
        }
        Ok(recount)
    }

    /// The counted stripes that are short, or have less than this share live.
    pub(crate) fn wasteful(&self, live_share: f64) -> Vec<Counted> {
        let counts = self.counts.lock();
        let with_count = |id| {
            Some(Counted {
                stripe: self.stripes.get(id)?,
                live_bytes: counts.live_bytes(id),
            })
        };
        counts.wasteful(live_share).filter_map(with_count).collect()
    }

    /// All stripes that can be counted, with every commit so far.
    pub(crate) async fn count_all(&self) -> Result<Vec<Counted>, ControlError> {
        let is_current = self.catch_up().await?;
        self.note_changed_stripes();
        let stripes = self.stripes.known().all();

        let mut counted = Vec::new();
        for stripe in stripes.into_iter().filter(|stripe| stripe.blocks > 0) {
            let known = {
                let counts = self.counts.lock();
                let is_sure = is_current && !counts.is_in_pass() && !counts.is_doubtful(stripe.key);
                is_sure.then(|| counts.live_bytes(stripe.key))
            };
            let live_bytes = match known {
                Some(live_bytes) => live_bytes,
                None => match self.read_count(stripe.key).await {
                    Ok(recount) => recount.live_bytes,
                    Err(error) if error.stops_everything() => return Err(error),
                    // The loop's own count shows why.
                    Err(_) => continue,
                },
            };
            counted.push(Counted { stripe, live_bytes });
        }
        Ok(counted)
    }

    /// Waits a little for the feed, if that is followed, to bring all commits so far. False if it has not.
    async fn catch_up(&self) -> Result<bool, ControlError> {
        let reached = || self.counts.lock().following.map(|following| following.reached);
        if reached().is_none() {
            return Ok(!self.term.catalog().has_feed());
        }
        let deadline = Instant::now() + CATCH_UP_WITHIN;
        let wanted = match self.term.bookmark(Bookmark::default()).await {
            Err(error) if error.is_full() => return Ok(false),
            wanted => Some(wanted?),
        };
        while reached() < wanted && Instant::now() < deadline {
            sleep(Duration::from_millis(50)).await;
        }
        Ok(reached() >= wanted)
    }

    pub(crate) fn reclaimable_bytes(&self) -> u64 {
        self.counts.lock().waste_bytes()
    }
}
