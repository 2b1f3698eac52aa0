//! One plan, from its start to its commit.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use reweave_catalog::{
    Batch,
    records::{Chunk, Stripe},
};
use reweave_datapath::{Fault, Patch, Rebuild};
use reweave_placement::NodeId;
use reweave_planner::{Plan, Traffic};
use reweave_types::{CopyId, Rate, VolumeId};
use reweave_volume::Purpose;
use tokio::time::sleep;

use super::{
    backlog::{Backlog, Share},
    history::History,
    meter::Meter,
    plans::StripePlan,
    schedule::Needs,
    steps::Steps,
    trips::Trip,
};
use crate::{
    error::ControlError,
    job::{
        context::JobContext,
        queue::Handle,
        resource::{LinkUse, Resource},
    },
    state::{CachedStripe, Health, chunk_bytes},
};

/// Chunks that may be on their way over a link: so many that one plan's start or sync hardly shows, and more in a
/// larger domain.
const MIN_LINK_SLOTS: usize = 16;
/// A low limit needs fewer. More would only start in a burst that clients feel, and all end late.
const LIMITED_LINK_SLOTS: usize = 4;
const RATE_PER_SLOT: u64 = 1_500_000;
const NODE_SLOTS: f64 = 24.0;
const LOOK_EVERY: Duration = Duration::from_secs(1);

/// Where on its node each of a plan's stores goes, as the datapath takes it.
type Files = Vec<(VolumeId, CopyId)>;

/// Names a new file for each of the plan's stores. `None` if one of their nodes has no volume for it.
pub(super) fn choose_files(health: &Health, plan: &Plan, history: &History) -> Option<Files> {
    let mut files = Vec::new();
    for &(_index, node) in &plan.stores {
        let fit = || {
            health
                .targets(node, Purpose::Rebuild)
                .filter(|volume| !history.avoids(volume.id))
        };
        let are_all_slow = fit().all(|volume| health.is_slow(volume.id));
        // A node's volumes take turns, the emptier ones more often.
        let (_draw, volume) = fit()
            .filter(|volume| are_all_slow || !health.is_slow(volume.id))
            .map(|volume| (weighted_draw(volume.space.free_bytes), volume.id))
            .max_by(|(a, _), (b, _)| a.total_cmp(b))?;
        files.push((volume, CopyId::random()));
    }
    Some(files)
}

fn link_slots(nodes_per_domain: usize, limit: Option<Rate>) -> usize {
    let most = MIN_LINK_SLOTS.max(nodes_per_domain);
    let for_rate = |Rate(rate)| {
        usize::try_from(rate / RATE_PER_SLOT)
            .unwrap_or(most)
            .clamp(LIMITED_LINK_SLOTS, most)
    };
    limit.map_or(most, for_rate)
}

/// Each of several draws is the largest with a chance in proportion to its weight.
fn weighted_draw(weight: u64) -> f64 {
    reweave_types::random::<f64>().ln() / weight as f64
}

pub(super) struct Attempt {
    /// The cluster and the stripe as the plan saw them.
    pub(super) health: Arc<Health>,
    pub(super) stripe: CachedStripe,
    pub(super) plan: Plan,
    pub(super) steps: Steps,
    is_by_auto: bool,
    files: Files,
    share: Share,
}

pub(super) enum Outcome {
    Committed,
    /// The stripe changed under the plan.
    Stale,
    /// One of its volumes has turned out slow, so another plan should be quicker.
    Slowed,
    Failed(Fault),
}

impl Attempt {
    pub(super) fn new(health: Arc<Health>, planned: StripePlan, files: Files, backlog: &Backlog) -> Self {
        let StripePlan {
            stripe,
            plan,
            steps,
            is_by_auto,
        } = planned;
        let topology = &health.members.topology;
        let traffic = Traffic::of(topology, steps.transfers(&plan, &stripe));
        let mut links = Vec::new();
        for (at, domain) in topology.domains().iter().enumerate() {
            links.push(LinkUse {
                link: Resource::Up(domain.name.clone()),
                chunks: traffic.up[at],
            });
            links.push(LinkUse {
                link: Resource::Down(domain.name.clone()),
                chunks: traffic.down[at],
            });
        }
        links.retain(|used| used.chunks > 0.0);

        let share = backlog.add(links, chunk_bytes(&stripe));
        Self {
            health,
            stripe,
            plan,
            steps,
            is_by_auto,
            files,
            share,
        }
    }

    pub(super) fn chunks(&self) -> u64 {
        self.files.len() as u64
    }

    pub(super) fn copies(&self) -> impl Iterator<Item = CopyId> {
        self.files.iter().map(|&(_volume, copy)| copy)
    }

    pub(super) fn root_volume(&self) -> VolumeId {
        let (volume, _copy) = self.files[0];
        volume
    }

    pub(super) fn set_root_volume(&mut self, volume: VolumeId) {
        let (_volume, copy) = self.files[0];
        self.files[0] = (volume, copy);
    }

    fn nodes(&self) -> BTreeSet<NodeId> {
        let transfers = self.steps.transfers(&self.plan, &self.stripe);
        let ends = transfers.iter().flat_map(|hop| [hop.from, hop.to]);
        ends.chain([self.plan.root()]).collect()
    }

    /// A plan that knew of a slow volume had no choice, and so runs to its end.
    async fn until_slowed(&self, context: &JobContext) {
        let nodes = self.nodes();
        let is_used = |volume: &VolumeId| {
            self.health
                .members
                .holder(*volume)
                .is_some_and(|node| nodes.contains(&node))
        };
        let read = self.stripe.chunks.iter().map(|chunk| chunk.volume).filter(is_used);
        let written = self.files.iter().map(|&(volume, _copy)| volume);
        let volumes = Vec::from_iter(read.chain(written).filter(|&volume| !self.health.is_slow(volume)));
        while !volumes.iter().any(|&volume| context.monitor.health().is_slow(volume)) {
            sleep(LOOK_EVERY).await;
        }
    }

    pub(super) fn needs(&self, limit: Option<Rate>) -> Needs {
        let topology = &self.health.members.topology;
        let nodes_per_domain = topology.nodes().len() / topology.domains().len();
        let resource = |node| Resource::Node(topology.name(node).into());
        Needs {
            spare: self.health.spare(&self.stripe),
            links: self.share.links().to_vec(),
            link_slots: link_slots(nodes_per_domain, limit) as f64,
            nodes: self.nodes().into_iter().map(resource).collect(),
            node_slots: NODE_SLOTS,
        }
    }

    /// The stripe names a new file only once that is synced and matches the digest with which the chunk was first
    /// written. No old file is changed or deleted here. The caller holds a lock on the stripe.
    pub(super) async fn run(&self, context: &JobContext, job: &Handle, trip: &Trip) -> Result<Outcome, ControlError> {
        let topology = &self.health.members.topology;
        let meter = Meter::new(context, job, topology, &self.share, trip, self.chunks());

        // 1. The nodes make the files, under new names, and check and sync them. A crash before the commit leaves the
        //    stripe as it was, and perhaps files that it does not name, which the inventory declares dead.
        let stored = tokio::select! {
            biased;
            () = self.until_slowed(context) => return Ok(Outcome::Slowed),
            stored = self.store(context, job, &meter) => stored,
        };
        if let Err(fault) = stored {
            return Ok(Outcome::Failed(fault));
        }

        // 2. One commit names the new files and declares the old ones dead. After it, nothing is left to do but to
        //    delete those, which any coordinator does once they have had their grace.
        let committed = context
            .stripes
            .seal_and_update(self.stripe.key, |now| self.repoint(now))
            .await?;
        if committed.is_none() {
            return Ok(Outcome::Stale);
        }
        meter.committed(self.is_by_auto);
        Ok(Outcome::Committed)
    }

    async fn store(&self, context: &JobContext, job: &Handle, meter: &Meter<'_>) -> Result<(), Fault> {
        let members = &self.health.members;
        let stripe = (self.stripe.key, &self.stripe.record);
        let patience = context.policy.get().helper_patience;
        let limit = context.throttle.limit_of(job);
        match &self.steps {
            Steps::Whole(lanes) => {
                let rebuild = Rebuild::new(members, stripe, (&self.plan, lanes), &self.files, patience, limit);
                rebuild.run(&context.peers, meter).await
            }
            Steps::Patch(runs) => {
                let patch = Patch::new(members, stripe, self.plan.stores[0], self.files[0], runs);
                patch.run(&context.peers, meter, patience, limit).await
            }
        }
    }

    /// Points the record at the new files and declares the old ones dead, if it still has what the plan replaced.
    fn repoint(&self, now: &mut Stripe) -> Option<Batch> {
        let mut batch = Batch::default();
        for (&(index, _node), &(volume, copy)) in self.plan.stores.iter().zip(&self.files) {
            let old = now.chunks[index];
            let planned = self.stripe.chunks[index];
            let is_same_file = old.volume == planned.volume && old.copy == planned.copy;
            let has_same_bytes = old.digest == planned.digest && now.blocks == self.stripe.blocks;
            if !is_same_file || !has_same_bytes {
                return None;
            }
            batch = batch.and(
                self.health
                    .dead_file_batch(old.volume, now.chunk_id(self.stripe.key, index)),
            );
            now.chunks[index] = Chunk {
                volume,
                copy,
                digest: old.digest,
                damaged: false,
            };
        }
        Some(batch)
    }
}
