//! Gives space back: copies what is live out of wasteful stripes, and then removes them.

use std::{collections::BTreeSet, time::Duration};

use futures::{StreamExt, TryStreamExt, stream};
use reweave_catalog::{
    Found, Span,
    records::{BlobPage, Reference},
};
use reweave_datapath::{Copies, DataError, Mover};
use reweave_types::StripeId;
use tokio::time::sleep;

use super::{JobSpec, board::Handle, schedule::Resource};
use crate::{
    Control, ControlError,
    census::{self, Thrift},
    collect,
    health::{Health, chunk_bytes},
    ledger::Known,
    reap,
};

/// Stripes that are emptied together, so that the bytes of short ones share rows.
const ROUND: usize = 16;
const STEP_PAGES: usize = 1024;
const CALLS: usize = 32;
/// Steps in a row that may move nothing, because their pages were deleted or changed meanwhile.
const MAX_IDLE_STEPS: usize = 8;
const PAUSE: Duration = Duration::from_millis(200);

/// The stripes that a job is after, of those that have been counted.
pub(super) fn wanted(mut counted: Vec<(Known, u64)>, health: &Health, spec: &JobSpec) -> Vec<(Known, u64)> {
    let mut volumes = health.members.topology.nodes().flat_map(|node| health.volumes_of(node));
    let pressed = volumes.any(|volume| volume.space.free_bytes < volume.space.capacity_bytes / 100 * 15);
    let thrift = if pressed || !spec.automatic { Thrift::Keen } else { Thrift::Easy };
    counted.retain(|(stripe, live)| *live == 0 || stripe.code.survives(health.missing(stripe)));
    census::choose(counted, &health.members.cluster.settings, thrift, spec.recode)
}

/// How many of the first stripes to empty together. Their copies must fit before any of them is removed, and dead
/// stripes go by themselves, because removing them needs no room and makes some.
fn round_length(stripes: &[(Known, u64)], health: &Health) -> usize {
    let (settings, nodes) = (&health.members.cluster.settings, health.members.topology.nodes());
    let mut free: Vec<u64> =
        nodes.filter_map(|node| health.volumes_of(node).map(|volume| volume.space.free_bytes).max()).collect();
    free.sort_unstable();
    let usual = free.get(free.len() / 2).map_or(0, |free| free.saturating_sub(settings.chunk_bytes));
    let (room, mut needed) = ((usual / 2).saturating_mul(settings.code.data_chunks() as u64), 0);
    let fits = |&&(_, live): &&(Known, u64)| {
        needed += live;
        needed <= room && (live == 0) == (stripes[0].1 == 0)
    };
    stripes.iter().take(ROUND).take_while(fits).count().max(1)
}

struct Compactor<'a> {
    control: &'a Control,
    job: &'a Handle,
    mover: Mover,
    /// Bytes that copies have taken, and that removals have not yet made up for.
    debt: u64,
    /// No copy can be written, so further rounds would fail alike.
    unwritable: bool,
}

pub(super) async fn run(control: &Control, job: &Handle) -> Result<(), ControlError> {
    let _turn = control.jobs.compacting.lock().await;
    let spec = job.lock().spec.clone();
    if !spec.automatic {
        collect::garbage(control).await?;
    }
    let health = control.observe().await?;
    let counted = if spec.automatic { control.counted() } else { control.count_all().await? };
    let (mut chosen, mut failure) = (wanted(counted, &health, &spec), None);
    {
        let report = &mut job.lock().report;
        report.bytes_left = chosen.iter().map(|(_, live)| live).sum();
        report.chunks_left = chosen.iter().map(|(stripe, _)| stripe.chunks.len() as u64).sum();
    }
    for (stripe, _) in &mut chosen {
        *stripe = control.ledger.seal(stripe.clone()).await?;
    }
    let mut compactor = Compactor {
        control,
        job,
        mover: Mover::new(control.catalog().clone(), control.peers.clone()),
        debt: 0,
        unwritable: false,
    };
    let mut left = &chosen[..];
    while let Some(&(_, live)) = left.first() {
        // Copies take room at once, and removed chunks give it back only after their grace.
        while live > 0 && reap::room_is_coming(control).await? {
            sleep(5 * PAUSE).await;
        }
        let round;
        (round, left) = left.split_at(round_length(left, &control.health()));
        let newest = round.iter().map(|(stripe, _)| stripe.revision).max();
        while newest > control.settled().await? {
            sleep(PAUSE).await;
        }
        let stripes = round.iter().map(|(stripe, _)| stripe.key).collect();
        let outcome = compactor.empty(&stripes).await;
        for &stripe in &stripes {
            control.census.forget(stripe);
            compactor.remove(stripe).await?;
        }
        match outcome {
            Err(ControlError::Invalid(why)) => failure = failure.or(Some(why)),
            outcome => outcome?,
        }
        if compactor.unwritable {
            break;
        }
    }
    job.lock().report.bytes_left = 0;
    reap::pass(control).await?;
    failure.map_or(Ok(()), |why| Err(ControlError::Invalid(format!("Some stripes stay: {why}."))))
}

impl Compactor<'_> {
    /// The first pages that have bytes in `stripes`, or `None` if there are no more.
    async fn next_pages(&self, stripes: &BTreeSet<StripeId>) -> Result<Option<Vec<Found<BlobPage>>>, ControlError> {
        let (catalog, mut keys, mut bytes) = (self.control.catalog(), BTreeSet::new(), 0u64);
        'listing: for stripe in stripes {
            for reference in catalog.page::<Reference>(&Span::under::<Reference>(stripe), STEP_PAGES).await? {
                keys.insert((reference.key.1, reference.key.2));
                bytes = bytes.saturating_add(reference.bytes);
                if keys.len() >= STEP_PAGES || bytes >= Mover::STEP_BYTES {
                    break 'listing;
                }
            }
        }
        let pages = stream::iter(keys).map(|key| async move { catalog.get::<BlobPage>(&key).await }).buffered(CALLS);
        let pages: Vec<_> = pages.try_collect().await?;
        Ok((!pages.is_empty()).then(|| pages.into_iter().flatten().collect()))
    }

    async fn empty(&mut self, stripes: &BTreeSet<StripeId>) -> Result<(), ControlError> {
        let (control, mut idle) = (self.control, 0);
        while let Some(pages) = self.next_pages(stripes).await? {
            control.give_way_to_repair().await;
            let copied = self.mover.copy(&pages, stripes).await;
            self.unwritable = matches!(copied, Err(DataError::Unwritable(_)));
            let Copies { batches, bytes, stored_bytes } = copied.map_err(|error| match error {
                DataError::Catalog(error) => error.into(),
                error => ControlError::Invalid(error.to_string()),
            })?;
            self.debt += stored_bytes;
            let commits = stream::iter(batches).map(|batch| control.ledger.commit(batch)).buffer_unordered(CALLS);
            let commits: Vec<_> = commits.try_collect().await?;
            idle = if bytes > 0 && commits.iter().any(Option::is_some) { 0 } else { idle + 1 };
            if idle == MAX_IDLE_STEPS {
                return Err(ControlError::Invalid("their references keep changing, or name no page".into()));
            }
            {
                let report = &mut self.job.lock().report;
                (report.bytes, report.read_bytes) = (report.bytes + bytes, report.read_bytes + bytes);
                report.bytes_left = report.bytes_left.saturating_sub(bytes);
            }
            // Everything passes through this process, and so over one link.
            control.throttle(self.job, &[(Resource::Coordinator, stored_bytes as f64)]).await;
        }
        Ok(())
    }

    /// A stripe that is in use again, or that another job is working on, is left for the next compaction.
    async fn remove(&mut self, id: StripeId) -> Result<(), ControlError> {
        let claim = self.control.ledger.claim(id, reweave_types::random());
        let Some(stripe) = claim.as_ref().and_then(|_| self.control.ledger.get(id)) else { return Ok(()) };
        if reap::retire(self.control, &stripe).await? {
            let (chunks, report) = (stripe.chunks.len() as u64, &mut self.job.lock().report);
            let bytes = chunk_bytes(&stripe) * chunks;
            (report.chunks, report.chunks_left) = (report.chunks + chunks, report.chunks_left.saturating_sub(chunks));
            report.freed_bytes += bytes.saturating_sub(self.debt);
            self.debt = self.debt.saturating_sub(bytes);
            self.control.metrics.removed_bytes.inc_by(bytes);
        }
        Ok(())
    }
}
