//! Has a node copy what can be read out of some stripes, and points the records at the copies. Compaction and salvage
//! both do this.

use std::{collections::BTreeSet, time::Duration};

use futures::{StreamExt, TryStreamExt, stream};
use reweave_catalog::{Batch, CatalogError, Group, records::Referrer};
use reweave_datapath::{Copied, DataError, Mover, Peer, Sources};
use reweave_types::{BlobId, StripeId};

use super::{
    context::JobContext,
    model::JobKind,
    queue::Handle,
    resource::{Resource, domain_name},
    throttle::Charge,
};
use crate::{
    error::ControlError,
    state::{CachedStripe, Health, Settling, has_copies, referrers},
};

/// Stripes that are emptied together, so that the bytes of short ones share rows.
pub(super) const STRIPES_PER_ROUND: usize = 16;
const STEP_RECORDS: usize = 1024;
const CALLS: usize = 32;
/// Sweeps in a row that may move nothing, because their records were deleted or changed meanwhile.
const MAX_IDLE_SWEEPS: usize = 8;
const PAUSE: Duration = Duration::from_millis(200);

/// Why readable bytes stay where they were.
#[derive(Debug, thiserror::Error)]
pub(super) enum MoveError {
    /// No copy can be written, so other stripes would fare no better.
    #[error("{0}")]
    Unwritable(DataError),
    /// The rest has been moved.
    #[error("{0}")]
    Unread(DataError),
    #[error("their references keep changing, or name no page")]
    NoProgress,
}

pub(super) struct Evacuation<'a> {
    context: &'a JobContext,
    job: &'a Handle,
    mover: Mover,
    /// What the copies have taken on the disks.
    pub(super) stored_bytes: u64,
}

/// One run through the stripes' references.
#[derive(Default)]
struct Sweep {
    /// Some record had bytes to move.
    found: bool,
    moved: bool,
    error: Option<MoveError>,
}

/// Records whose bytes are copied together.
#[derive(Default)]
struct Step {
    referrers: Vec<Referrer>,
    pages: BTreeSet<(BlobId, u64)>,
    bytes: u64,
}

impl Step {
    /// A page with bytes in several of the stripes is listed for each.
    fn add(&mut self, referrer: Referrer, stripe: StripeId) {
        if matches!(&referrer, Referrer::Page(page) if !self.pages.insert(page.key)) {
            return;
        }
        let extents = referrer.extents().iter().filter(|extent| extent.stripe == stripe);
        self.bytes += extents.map(|extent| u64::from(extent.len)).sum::<u64>();
        self.referrers.push(referrer);
    }

    fn is_full(&self) -> bool {
        self.referrers.len() >= STEP_RECORDS || self.bytes >= Mover::STEP_BYTES
    }
}

/// Returns once the uploads that have bytes in these sealed stripes have said so.
pub(super) async fn wait_until_settled(settling: &Settling, stripes: &[CachedStripe]) -> Result<(), ControlError> {
    let newest = stripes.iter().map(|stripe| stripe.revision).max();
    while newest > settling.settled().await? {
        tokio::time::sleep(PAUSE).await;
    }
    Ok(())
}

/// The nodes that answer, from one that is drawn by chance. Those that drain come late, and slow ones last.
fn carriers(health: &Health) -> Vec<Peer> {
    let members = &health.members;
    let mut nodes: Vec<_> = members
        .topology
        .nodes()
        .filter(|&node| health.has_answered(node))
        .collect();
    let first = reweave_types::random::<u32>() as usize % nodes.len().max(1);
    nodes.rotate_left(first);
    nodes.sort_by_key(|&node| (health.is_partly_slow(node), members.node(node).draining));
    nodes.into_iter().map(|node| members.peer(node).clone()).collect()
}

impl<'a> Evacuation<'a> {
    pub(super) fn new(context: &'a JobContext, job: &'a Handle, mover: Mover) -> Self {
        Self {
            context,
            job,
            mover: mover.through(carriers(&context.monitor.health())),
            stored_bytes: 0,
        }
    }

    /// Sweeps until no record has readable bytes in the stripes, or says why some stay. Blocks that are known to be lost
    /// are passed over, and are no error.
    pub(super) async fn run(&mut self, stripes: &[CachedStripe]) -> Result<Option<MoveError>, ControlError> {
        let health = self.context.monitor.health();
        let mut sources = Sources::default();
        for stripe in stripes {
            let map = self.context.findings.optimistic_map(&health, stripe);
            sources.add(stripe.key, &stripe.code, map.lost());
            if has_copies(self.context.term.catalog(), stripe.key).await? {
                sources.mark_shared(stripe.key);
            }
        }
        self.mover.forget_moved();

        let mut idle_sweeps = 0;
        while idle_sweeps < MAX_IDLE_SWEEPS {
            let Sweep { found, moved, error } = self.sweep(&sources).await?;
            match error {
                Some(MoveError::Unwritable(_)) => return Ok(error),
                Some(_) if !moved => return Ok(error),
                None if !found => return Ok(None),
                _ if moved => idle_sweeps = 0,
                _ => idle_sweeps += 1,
            }
        }
        Ok(Some(MoveError::NoProgress))
    }

    /// Gathers the stripes' records into steps, and moves each step as it fills.
    async fn sweep(&mut self, sources: &Sources) -> Result<Sweep, ControlError> {
        let mut sweep = Sweep::default();
        let mut step = Step::default();
        for stripe in sources.stripes() {
            let mut listed = referrers(self.context.term.catalog(), stripe);
            while let Some(referrer) = listed.next().await {
                match referrer {
                    Ok(Some(referrer)) if !sources.has_readable(referrer.extents()) => continue,
                    Ok(Some(referrer)) => step.add(referrer, stripe),
                    Ok(None) => {}
                    Err(error @ CatalogError::Unreadable(_)) => sweep.error = Some(MoveError::Unread(error.into())),
                    Err(error) => return Err(error.into()),
                }
                sweep.found = true;

                if step.is_full() {
                    self.move_step(&std::mem::take(&mut step).referrers, sources, &mut sweep)
                        .await?;
                }
                if matches!(sweep.error, Some(MoveError::Unwritable(_))) {
                    return Ok(sweep);
                }
            }
        }
        self.move_step(&step.referrers, sources, &mut sweep).await?;
        Ok(sweep)
    }

    /// A record names only durable bytes at every moment.
    async fn move_step(
        &mut self,
        mut referrers: &[Referrer],
        sources: &Sources,
        sweep: &mut Sweep,
    ) -> Result<(), ControlError> {
        let throttle = &self.context.throttle;
        while !referrers.is_empty() {
            if self.job.lock().spec.kind == JobKind::Compact {
                throttle.give_way_to_repair().await;
            }

            // 1. Copy the bytes to a new stripe, durably. A crash here leaves copies that nothing refers to, which are
            //    dead bytes for a later compaction.
            let copied = match self.mover.copy_readable(referrers, sources).await {
                Ok(copied) => copied,
                Err(DataError::Catalog(error)) => return Err(error.into()),
                Err(error) => {
                    sweep.error = Some(MoveError::Unwritable(error));
                    break;
                }
            };
            referrers = &referrers[copied.referrers..];
            let charges = self.charges(&copied);
            if let Some(error) = copied.unread {
                sweep.error = Some(MoveError::Unread(error));
            }
            let copies = copied.copies;
            self.stored_bytes += copies.stored_bytes;

            // 2. Swap each record, and with it what lists it in its stripes. Each swap fails alone if its record has
            //    changed or gone. A crash here leaves each record whole, old or new, and both stripes in place.
            sweep.moved |= self.swap(copies.batches, copied.groups).await?;

            {
                let report = &mut self.job.lock().report;
                report.bytes += copies.bytes;
                report.read_bytes += copies.bytes;
                report.bytes_left = report.bytes_left.saturating_sub(copies.bytes);
            }
            throttle.admit(self.job, &charges).await;
        }
        Ok(())
    }

    /// The bytes come in over the carrier's uplink, and at most all their copies go out over it.
    fn charges(&self, copied: &Copied) -> Vec<Charge> {
        let members = self.context.monitor.health().members.clone();
        let carrier = copied
            .carrier
            .as_ref()
            .and_then(|peer| members.topology.find(&peer.name));
        let links = match carrier.map(|node| domain_name(&members.topology, node)) {
            Some(domain) => vec![
                (Resource::Down(domain.into()), copied.copies.bytes),
                (Resource::Up(domain.into()), copied.copies.stored_bytes),
            ],
            None => vec![(Resource::Coordinator, copied.copies.stored_bytes)],
        };
        let charge = |(link, bytes)| Charge {
            link,
            bytes: bytes as f64,
        };
        links.into_iter().map(charge).collect()
    }

    /// True if any was swapped.
    async fn swap(&self, batches: Vec<Batch>, groups: Vec<Group>) -> Result<bool, ControlError> {
        let term = &self.context.term;
        let pages = stream::iter(batches).map(|batch| term.commit(batch));
        let pages: Vec<_> = pages.buffer_unordered(CALLS).try_collect().await?;
        let objects = stream::iter(groups).map(|group| term.commit_group(group));
        let objects: Vec<bool> = objects.buffer_unordered(CALLS).try_collect().await?;
        Ok(pages.iter().any(Option::is_some) || objects.contains(&true))
    }
}
