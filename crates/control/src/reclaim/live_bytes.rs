//! How many live bytes each stripe has, and which stripes are worth compacting.
//!
//! The counts only guide. A stripe is removed on the catalogue's word that nothing refers to it.

use std::{collections::BTreeMap, time::Duration};

use futures::TryStreamExt;
use parking_lot::Mutex;
use reweave_catalog::{
    Revision, Span,
    records::{BlobPage, Reference, Settings, Stripe},
};
use reweave_datapath::BlobWriter;
use reweave_types::StripeId;
use reweave_volume::PAYLOAD;

use crate::{Control, ControlError, health::chunk_bytes, ledger::Known, reap::Ages, setbacks::Task};

/// By this long after a stripe's last row, the uploads that have bytes in it have said so.
const SETTLE: Duration = BlobWriter::RECORD_AFTER.saturating_mul(3);
/// References that one pass may read. A stripe counts for at least `LEAST_COST`.
const PASS_BUDGET: usize = 10_000;
const LEAST_COST: usize = 50;

#[derive(Default)]
pub(crate) struct Census {
    /// For each stripe, its length when it was counted, and its live bytes once the count has ended.
    counts: Mutex<BTreeMap<StripeId, (u32, Option<u64>)>>,
    ages: Ages,
}

/// How much work is worth how much space.
#[derive(Clone, Copy)]
pub(crate) enum Thrift {
    /// Each byte that is copied frees another.
    Easy,
    /// Somebody has asked, or a disk is filling.
    Keen,
}

/// The bytes of objects that one block of each symbol can hold.
fn level_bytes(code: &reweave_codes::Code) -> u64 {
    (code.data_chunks() * code.symbols() * PAYLOAD) as u64
}

fn room(stripe: &Stripe) -> u64 {
    u64::from(stripe.blocks) * level_bytes(&stripe.code)
}

fn live_share((stripe, live): &(Known, u64)) -> f64 {
    (*live as f64 / room(stripe) as f64).min(1.0)
}

/// Those that free the most for the least work come first. With `recode`, stripes of other codes are included.
pub(crate) fn choose(
    counted: Vec<(Known, u64)>,
    settings: &Settings,
    thrift: Thrift,
    recode: bool,
) -> Vec<(Known, u64)> {
    let (all, level) = (
        counted.iter().map(|(stripe, _)| room(stripe)).sum::<u64>(),
        level_bytes(&settings.code),
    );
    let (sparse, least_gain, least_short) = match thrift {
        Thrift::Easy => (
            0.5,
            (settings.chunk_bytes * settings.code.data_chunks() as u64)
                .min(all / 10)
                .max(1 << 20),
            16,
        ),
        Thrift::Keen => (0.85, level, 2),
    };
    let is_short = |stripe: &Stripe| stripe.writer.is_none() && stripe.blocks < stripe.capacity / 4;
    let (mut chosen, mut optional): (Vec<_>, Vec<_>) = counted
        .into_iter()
        .partition(|(stripe, live)| *live == 0 || (recode && stripe.code != settings.code));
    optional.retain(|one| live_share(one) < sparse || is_short(&one.0));
    let (before, live) = optional
        .iter()
        .fold((0, 0), |sums, (stripe, live)| (sums.0 + room(stripe), sums.1 + live));
    let short = optional.iter().filter(|(stripe, _)| is_short(stripe)).count();
    if before >= live.next_multiple_of(level) + least_gain || short >= least_short {
        chosen.extend(optional);
    }
    chosen.sort_by(|a, b| live_share(a).total_cmp(&live_share(b)));
    chosen
}

impl Census {
    fn live(&self, stripe: &Known) -> Option<u64> {
        self.counts
            .lock()
            .get(&stripe.key)
            .filter(|(blocks, _)| *blocks == stripe.blocks)?
            .1
    }

    /// A page was deleted, or with `surely` false may have been.
    pub(crate) fn unlinked(&self, page: &BlobPage, surely: bool) {
        let mut counts = self.counts.lock();
        for (stripe, bytes) in page.by_stripe() {
            match counts.get_mut(&stripe) {
                Some((_, Some(live))) if surely => *live = live.saturating_sub(bytes),
                _ => drop(counts.remove(&stripe)),
            }
        }
    }

    pub(crate) fn forget(&self, stripe: StripeId) {
        self.counts.lock().remove(&stripe);
    }
}

impl Control {
    /// Stripes that were last changed by this revision have all their references, but for a stalled gateway's.
    pub(crate) async fn settled(&self) -> Result<Option<Revision>, ControlError> {
        Ok(self.census.ages.older_than(self.catalog(), SETTLE).await?)
    }

    /// The live bytes of a stripe, and how many references it has.
    async fn count(&self, stripe: StripeId) -> Result<(u64, usize), ControlError> {
        let references = self.catalog().scan::<Reference>(Span::under::<Reference>(&stripe));
        Ok(references
            .try_fold((0u64, 0), async |sum, one| {
                Ok((sum.0.saturating_add(one.bytes), sum.1 + 1))
            })
            .await?)
    }

    /// Counts a few more stripes.
    pub(crate) async fn take_census(&self) -> Result<(), ControlError> {
        let settled = self.settled().await?;
        let pass = self.setbacks.pass(Task::CountBytes);
        let mut cost = 0;
        for stripe in self
            .ledger
            .all()
            .iter()
            .filter(|stripe| stripe.blocks > 0 && Some(stripe.revision) <= settled)
        {
            if cost >= PASS_BUDGET {
                return Ok(());
            }
            let count = async {
                self.census.counts.lock().insert(stripe.key, (stripe.blocks, None));
                let (live, references) = self.count(stripe.key).await?;
                self.census
                    .counts
                    .lock()
                    .entry(stripe.key)
                    .and_modify(|count| count.1 = Some(live));
                cost += references.max(LEAST_COST);
                Ok(())
            };
            if self.census.live(stripe).is_none() {
                pass.attempt(format!("stripe {}", stripe.key), count).await?;
            }
        }
        pass.end();
        Ok(())
    }

    /// The stripes that have been counted, with their live bytes.
    pub(crate) fn counted(&self) -> Vec<(Known, u64)> {
        let live = |stripe: Known| self.census.live(&stripe).map(|live| (stripe, live));
        self.ledger.all().into_iter().filter_map(live).collect()
    }

    /// All stripes that can be counted, with their live bytes.
    pub(crate) async fn count_all(&self) -> Result<Vec<(Known, u64)>, ControlError> {
        let mut counted = Vec::new();
        for stripe in self.ledger.all().into_iter().filter(|stripe| stripe.blocks > 0) {
            let live = match self.census.live(&stripe) {
                Some(live) => live,
                None => match self.count(stripe.key).await {
                    Err(error) if error.stops_everything() => return Err(error),
                    // The loop's own count shows why.
                    Err(_) => continue,
                    Ok((live, _)) => live,
                },
            };
            counted.push((stripe, live));
        }
        Ok(counted)
    }

    pub(crate) fn reclaimable_bytes(&self) -> u64 {
        let waste =
            |one: &(Known, u64)| (chunk_bytes(&one.0) * one.0.chunks.len() as u64) as f64 * (1.0 - live_share(one));
        self.counted().iter().map(waste).sum::<f64>() as u64
    }
}

#[cfg(test)]
mod tests {
    use reweave_catalog::Found;
    use reweave_placement::{FailureDomain, Placement};

    use super::*;

    /// Which are chosen, of stripes with room for 1,000 blocks that each have so many, and so many percent of them live.
    fn chosen(stripes: &[(u32, u64)], thrift: Thrift) -> Vec<u64> {
        let code: reweave_codes::Code = "rs-2-1".parse().unwrap();
        let (placement, failure_domain) = (Placement::D3, FailureDomain::Rack);
        let settings = Settings {
            code: code.clone(),
            placement,
            failure_domain,
            tolerate: 1,
            chunk_bytes: 4_096_000,
        };
        let stripe = |(id, &(blocks, percent)): (u64, &(u32, u64))| {
            let record = Stripe {
                code: code.clone(),
                capacity: 1000,
                blocks,
                writer: None,
                chunks: Vec::new(),
            };
            let live = room(&record) * percent / 100;
            (
                Known::new(Found {
                    key: StripeId(id),
                    record,
                    revision: Revision(1),
                }),
                live,
            )
        };
        let chosen = choose((0..).zip(stripes).map(stripe).collect(), &settings, thrift, false);
        chosen.iter().map(|(stripe, _)| stripe.key.0).collect()
    }

    #[test]
    fn the_emptiest_go_first_and_nothing_is_copied_for_no_gain() {
        let mixed = [(1000, 100), (1000, 70), (1000, 30), (1000, 0)];
        assert_eq!(
            (chosen(&mixed, Thrift::Easy), chosen(&mixed, Thrift::Keen)),
            (vec![3, 2], vec![3, 2, 1])
        );
        assert!(chosen(&[(1, 1), (1000, 100)], Thrift::Keen).is_empty());
        assert!(chosen(&[(10, 100); 2], Thrift::Easy).is_empty());
        assert_eq!(chosen(&[(10, 100); 2], Thrift::Keen), [0, 1]);
    }
}
