//! How a plan gets its chunks' blocks, and what that moves.

use reweave_catalog::records::Stripe;
use reweave_codes::ChunkSet;
use reweave_planner::{Plan, Run, Step, Transfer};
use reweave_volume::BLOCK;

pub(super) enum Steps {
    /// All blocks alike, by these lanes in turn.
    Whole(Vec<Step>),
    /// Each run of blocks by its own tree.
    Patch(Vec<Run>),
}

/// A number of blocks, with the lanes that give them.
struct Section<'a> {
    blocks: u32,
    lanes: &'a [Step],
}

impl Steps {
    fn sections(&self, stripe: &Stripe) -> Vec<Section<'_>> {
        match self {
            Self::Whole(lanes) => vec![Section {
                blocks: stripe.blocks,
                lanes,
            }],
            Self::Patch(runs) => runs
                .iter()
                .map(|run| Section {
                    blocks: run.blocks.len() as u32,
                    lanes: std::slice::from_ref(&run.step),
                })
                .collect(),
        }
    }

    pub(super) fn transfers(&self, plan: &Plan, stripe: &Stripe) -> Vec<Transfer> {
        let mut transfers = Vec::new();
        for Section { blocks, lanes } in self.sections(stripe) {
            let share = f64::from(blocks) / f64::from(stripe.blocks.max(1));
            for mut hop in plan.transfers(&stripe.code, lanes) {
                hop.size *= share;
                transfers.push(hop);
            }
        }
        transfers
    }

    pub(super) fn read_bytes(&self, plan: &Plan, stripe: &Stripe) -> u64 {
        let bytes = |Section { blocks, lanes }| (plan.reads(lanes).len() * BLOCK) as u64 * u64::from(blocks);
        self.sections(stripe).into_iter().map(bytes).sum()
    }

    /// The chunks that it reads.
    pub(super) fn helpers(&self, plan: &Plan, stripe: &Stripe) -> ChunkSet {
        let sections = self.sections(stripe);
        let reads = sections.iter().flat_map(|section| plan.reads(section.lanes));
        reads.map(|symbol| symbol.chunk).collect()
    }
}
