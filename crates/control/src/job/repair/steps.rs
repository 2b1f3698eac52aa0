//! How a plan gets its chunks' blocks, and what that moves.

use reweave_catalog::records::Stripe;
use reweave_codes::ChunkSet;
use reweave_planner::{Plan, Run, Step, Transfer};
use reweave_volume::BLOCK;

pub(crate) enum Way {
    /// All blocks alike, by these lanes in turn.
    Whole(Vec<Step>),
    /// Each run of blocks by its own tree.
    Patch(Vec<Run>),
}

impl Way {
    /// `None` if the plan's tree cannot give its chunks.
    pub(crate) fn whole(plan: &Plan, stripe: &Stripe) -> Option<Self> {
        plan.weave(&stripe.code).map(Self::Whole)
    }

    /// Each number of blocks, with the lanes that give them.
    fn stretches(&self, stripe: &Stripe) -> Vec<(u32, &[Step])> {
        match self {
            Self::Whole(lanes) => vec![(stripe.blocks, lanes)],
            Self::Patch(runs) => runs
                .iter()
                .map(|run| (run.blocks.len() as u32, std::slice::from_ref(&run.step)))
                .collect(),
        }
    }

    pub(crate) fn transfers(&self, plan: &Plan, stripe: &Stripe) -> Vec<Transfer> {
        let mut transfers = Vec::new();
        for (blocks, lanes) in self.stretches(stripe) {
            let share = f64::from(blocks) / f64::from(stripe.blocks.max(1));
            let hops = plan.transfers(&stripe.code, lanes).into_iter();
            transfers.extend(hops.map(|hop| Transfer {
                size: hop.size * share,
                ..hop
            }));
        }
        transfers
    }

    pub(crate) fn read_bytes(&self, plan: &Plan, stripe: &Stripe) -> u64 {
        let bytes = |(blocks, lanes)| (plan.reads(lanes).len() * BLOCK) as u64 * u64::from(blocks);
        self.stretches(stripe).into_iter().map(bytes).sum()
    }

    /// The chunks that it reads.
    pub(crate) fn helpers(&self, plan: &Plan, stripe: &Stripe) -> ChunkSet {
        let reads = self
            .stretches(stripe)
            .into_iter()
            .flat_map(|(_, lanes)| plan.reads(lanes));
        reads.map(|symbol| symbol.chunk).collect()
    }
}
