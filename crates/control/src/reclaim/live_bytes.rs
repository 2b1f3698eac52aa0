//! How many live bytes each stripe has.
//!
//! The counts only guide. A stripe is removed on the catalogue's word that nothing refers to it.

use std::{collections::BTreeMap, sync::Arc};

use futures::TryStreamExt;
use parking_lot::Mutex;
use reweave_catalog::{
    Catalog, Span,
    records::{BlobPage, Reference},
};
use reweave_codes::Code;
use reweave_types::StripeId;
use reweave_volume::PAYLOAD;

use crate::{
    error::ControlError,
    failures::{Failures, Task},
    state::{CachedStripe, Settling, StripeCache, stripe_bytes},
};

/// References that one pass may read. A stripe counts for at least `MIN_COST`.
const PASS_BUDGET: usize = 10_000;
const MIN_COST: usize = 50;

/// The bytes of objects that one block of each symbol can hold.
pub(crate) fn bytes_per_height(code: &Code) -> u64 {
    (code.data_chunks() * code.symbols() * PAYLOAD) as u64
}

pub(crate) struct Counted {
    pub(crate) stripe: CachedStripe,
    pub(crate) live_bytes: u64,
}

impl Counted {
    /// The bytes of objects that the stripe's rows have room for.
    pub(crate) fn payload_bytes(&self) -> u64 {
        u64::from(self.stripe.blocks) * bytes_per_height(&self.stripe.code)
    }

    pub(crate) fn live_share(&self) -> f64 {
        (self.live_bytes as f64 / self.payload_bytes() as f64).min(1.0)
    }
}

struct Count {
    /// The stripe's length when it was counted.
    blocks: u32,
    /// `None` until the count has ended.
    live_bytes: Option<u64>,
}

/// The sum of a stripe's references.
#[derive(Default)]
struct Sum {
    bytes: u64,
    references: usize,
}

pub(crate) struct LiveBytes {
    catalog: Catalog,
    stripes: Arc<StripeCache>,
    settling: Arc<Settling>,
    failures: Arc<Failures>,
    counts: Mutex<BTreeMap<StripeId, Count>>,
}

impl LiveBytes {
    pub(crate) fn new(
        catalog: &Catalog,
        stripes: &Arc<StripeCache>,
        settling: &Arc<Settling>,
        failures: &Arc<Failures>,
    ) -> Self {
        Self {
            catalog: catalog.clone(),
            stripes: stripes.clone(),
            settling: settling.clone(),
            failures: failures.clone(),
            counts: Mutex::default(),
        }
    }

    fn get(&self, stripe: &CachedStripe) -> Option<u64> {
        let counts = self.counts.lock();
        let count = counts.get(&stripe.key).filter(|count| count.blocks == stripe.blocks)?;
        count.live_bytes
    }

    pub(super) fn page_deleted(&self, page: &BlobPage) {
        let mut counts = self.counts.lock();
        for (stripe, bytes) in page.by_stripe() {
            match counts.get_mut(&stripe).and_then(|count| count.live_bytes.as_mut()) {
                Some(live) => *live = live.saturating_sub(bytes),
                // A count that is under way may or may not have seen the page.
                None => drop(counts.remove(&stripe)),
            }
        }
    }

    pub(super) fn page_maybe_deleted(&self, page: &BlobPage) {
        let mut counts = self.counts.lock();
        for stripe in page.by_stripe().keys() {
            counts.remove(stripe);
        }
    }

    /// Has the stripe counted again.
    pub(crate) fn forget(&self, stripe: StripeId) {
        self.counts.lock().remove(&stripe);
    }

    pub(crate) fn forget_all(&self) {
        self.counts.lock().clear();
    }

    /// Counts a few more of the stripes that have settled.
    pub(crate) async fn count_some(&self) -> Result<(), ControlError> {
        let settled = self.settling.settled().await?;
        let pass = self.failures.pass(Task::CountBytes);
        let mut cost = 0;
        for stripe in self.stripes.all() {
            if stripe.blocks == 0 || Some(stripe.revision) > settled {
                continue;
            }
            if cost >= PASS_BUDGET {
                return Ok(());
            }
            if self.get(&stripe).is_none() {
                let count = async {
                    cost += self.count(&stripe).await?.references.max(MIN_COST);
                    Ok(())
                };
                pass.attempt(format!("stripe {}", stripe.key), count).await?;
            }
        }
        pass.end();
        Ok(())
    }

    /// The result is kept unless the stripe loses a page meanwhile.
    async fn count(&self, stripe: &CachedStripe) -> Result<Sum, ControlError> {
        let under_way = Count {
            blocks: stripe.blocks,
            live_bytes: None,
        };
        self.counts.lock().insert(stripe.key, under_way);
        let sum = self.sum_references(stripe.key).await?;
        if let Some(count) = self.counts.lock().get_mut(&stripe.key) {
            count.live_bytes = Some(sum.bytes);
        }
        Ok(sum)
    }

    async fn sum_references(&self, stripe: StripeId) -> Result<Sum, ControlError> {
        let mut references = self.catalog.scan::<Reference>(Span::under::<Reference>(&stripe));
        let mut sum = Sum::default();
        while let Some(reference) = references.try_next().await? {
            sum.bytes = sum.bytes.saturating_add(reference.bytes);
            sum.references += 1;
        }
        Ok(sum)
    }

    /// The stripes that have been counted.
    pub(crate) fn counted(&self) -> Vec<Counted> {
        let with_count = |stripe| {
            let live_bytes = self.get(&stripe)?;
            Some(Counted { stripe, live_bytes })
        };
        self.stripes.all().into_iter().filter_map(with_count).collect()
    }

    /// All stripes that can be counted.
    pub(crate) async fn count_all(&self) -> Result<Vec<Counted>, ControlError> {
        let mut counted = Vec::new();
        for stripe in self.stripes.all().into_iter().filter(|stripe| stripe.blocks > 0) {
            let live_bytes = match self.get(&stripe) {
                Some(live_bytes) => live_bytes,
                None => match self.sum_references(stripe.key).await {
                    Ok(sum) => sum.bytes,
                    Err(error) if error.stops_everything() => return Err(error),
                    // The loop's own count shows why.
                    Err(_) => continue,
                },
            };
            counted.push(Counted { stripe, live_bytes });
        }
        Ok(counted)
    }

    pub(crate) fn reclaimable_bytes(&self) -> u64 {
        let waste = |one: &Counted| stripe_bytes(&one.stripe) as f64 * (1.0 - one.live_share());
        self.counted().iter().map(waste).sum::<f64>() as u64
    }
}
