//! One plan, from its start to its commit.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use reweave_catalog::{
    Batch,
    records::{Chunk, Stripe},
};
use reweave_datapath::{Fault, Moved, Pace, Patch, Rebuild};
use reweave_placement::NodeId;
use reweave_planner::{Plan, Traffic};
use reweave_types::{CopyId, VolumeId};

use super::{
    JobKind,
    backlog::{Backlog, Share},
    board::Handle,
    schedule::{Needs, Resource},
    way::Way,
};
use crate::{
    Control, ControlError,
    health::{Health, chunk_bytes},
    ledger::Known,
};

/// Chunks that may be on their way over a link: so many that one plan's start or sync hardly shows, and more in a
/// larger domain.
const LEAST_LINK_SLOTS: usize = 16;
const NODE_SLOTS: f64 = 24.0;

pub(crate) struct Attempt {
    pub(crate) health: Arc<Health>,
    pub(crate) stripe: Known,
    pub(crate) plan: Plan,
    pub(crate) way: Way,
    /// Where on its node each of the plan's stores goes.
    pub(crate) files: Vec<(VolumeId, CopyId)>,
    share: Share,
}

pub(crate) enum Outcome {
    Committed,
    /// The stripe changed under the plan.
    Stale,
    Failed(Fault),
}

impl Attempt {
    pub(crate) fn new(
        health: Arc<Health>,
        stripe: Known,
        (plan, way): (Plan, Way),
        files: Vec<(VolumeId, CopyId)>,
        backlog: &Backlog,
    ) -> Self {
        let topology = &health.members.topology;
        let Traffic { up, down } = Traffic::of(topology, way.transfers(&plan, &stripe));
        let links = topology.domains().iter().zip(up.into_iter().zip(down));
        let links = links.flat_map(|(domain, (up, down))| {
            [
                (Resource::Up(domain.name.clone()), up),
                (Resource::Down(domain.name.clone()), down),
            ]
        });
        let share = backlog.add(
            links.filter(|&(_, chunks)| chunks > 0.0).collect(),
            chunk_bytes(&stripe),
        );
        Self {
            health,
            stripe,
            plan,
            way,
            files,
            share,
        }
    }

    pub(crate) fn needs(&self) -> Needs {
        let topology = &self.health.members.topology;
        let slots = LEAST_LINK_SLOTS.max(topology.nodes().len() / topology.domains().len());
        let mut nodes: Vec<NodeId> = self
            .way
            .transfers(&self.plan, &self.stripe)
            .iter()
            .flat_map(|hop| [hop.from, hop.to])
            .collect();
        nodes.push(self.plan.root());
        nodes.sort_unstable();
        nodes.dedup();
        Needs {
            spare: self.health.spare(&self.stripe),
            links: self.share.links().to_vec(),
            link_slots: slots as f64,
            nodes: nodes
                .into_iter()
                .map(|node| Resource::Node(topology.name(node).into()))
                .collect(),
            node_slots: NODE_SLOTS,
        }
    }

    pub(crate) async fn run(&self, control: &Control, job: &Handle) -> Result<Outcome, ControlError> {
        let members = &self.health.members;
        let stripe = (self.stripe.key, &self.stripe.record);
        let (patience, limit) = (control.policy().helper_patience, control.limit_of(job));
        let meter = Meter {
            control,
            job,
            attempt: self,
            uncommitted: AtomicU64::new(0),
        };
        let stored = match &self.way {
            Way::Whole(lanes) => {
                let rebuild = Rebuild::new(members, stripe, (&self.plan, lanes), &self.files, patience, limit);
                rebuild.run(&control.peers, &meter).await
            }
            Way::Patch(runs) => {
                let patch = Patch::new(members, stripe, self.plan.stores[0], self.files[0], runs);
                patch.run(&control.peers, &meter, patience, limit).await
            }
        };
        if let Err(fault) = stored {
            return Ok(Outcome::Failed(fault));
        }
        if control
            .ledger
            .update(self.stripe.key, |stripe| self.repoint(stripe))
            .await?
            .is_none()
        {
            return Ok(Outcome::Stale);
        }
        meter.uncommitted.store(0, Ordering::Relaxed);
        let (chunks, job) = (self.files.len() as u64, &mut *job.lock());
        job.report.chunks += chunks;
        job.report.chunks_left = job.report.chunks_left.saturating_sub(chunks);
        control
            .metrics
            .chunks
            .inc_by(if job.spec.kind == JobKind::Repair { chunks } else { 0 });
        Ok(Outcome::Committed)
    }

    /// Points the record at the new files and declares the old ones dead, if it still has what the plan replaced.
    fn repoint(&self, stripe: &mut Stripe) -> Option<Batch> {
        let mut batch = Batch::default();
        for (&(index, _), &(volume, copy)) in self.plan.stores.iter().zip(&self.files) {
            let (old, planned) = (stripe.chunks[index], self.stripe.chunks[index]);
            if (old.volume, old.copy, old.digest, stripe.blocks)
                != (planned.volume, planned.copy, planned.digest, self.stripe.blocks)
            {
                return None;
            }
            batch = batch.and(self.health.condemn(old.volume, stripe.chunk_id(self.stripe.key, index)));
            stripe.chunks[index] = Chunk {
                volume,
                copy,
                digest: old.digest,
                damaged: false,
            };
        }
        Some(batch)
    }
}

/// Counts an attempt's bytes into its job, and holds it to the job's limit.
struct Meter<'a> {
    control: &'a Control,
    job: &'a Handle,
    attempt: &'a Attempt,
    uncommitted: AtomicU64,
}

impl Pace for Meter<'_> {
    async fn admit(&self, bytes: u64) {
        let share = &self.attempt.share;
        let links: Vec<_> = share
            .links()
            .iter()
            .map(|(link, chunks)| (link.clone(), chunks * bytes as f64))
            .collect();
        self.control.throttle(self.job, &links).await;
        share.sent(bytes);
    }

    fn lag_bytes(&self) -> u64 {
        self.attempt.share.lag_bytes()
    }

    fn moved(&self, moved: Moved) {
        let (topology, job) = (&self.attempt.health.members.topology, &mut *self.job.lock());
        let metrics = (job.spec.kind == JobKind::Repair).then_some(&self.control.metrics);
        self.uncommitted.fetch_add(moved.rebuilt, Ordering::Relaxed);
        job.report.bytes += moved.rebuilt;
        job.report.bytes_left = job.report.bytes_left.saturating_sub(moved.rebuilt);
        job.report.read_bytes += moved.read;
        metrics
            .inspect(|metrics| metrics.rebuilt_bytes.inc_by(moved.rebuilt))
            .inspect(|metrics| metrics.read_bytes.inc_by(moved.read));
        for (from, to, bytes) in moved.transfers {
            let [from, to] = [from, to].map(|node| topology.domain(topology.domain_of(node)).name.as_str());
            if from != to {
                job.report.count_crossing(from, to, bytes);
                for labels in [[from, "up"], [to, "down"]] {
                    metrics.inspect(|metrics| metrics.cross_rack_bytes.with_label_values(&labels).inc_by(bytes));
                }
            }
        }
    }
}

impl Drop for Meter<'_> {
    fn drop(&mut self) {
        let (bytes, report) = (*self.uncommitted.get_mut(), &mut self.job.lock().report);
        report.bytes = report.bytes.saturating_sub(bytes);
        report.bytes_left += bytes;
    }
}
