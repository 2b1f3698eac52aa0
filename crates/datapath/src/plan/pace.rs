//! What a job and its plans tell each other, and how thick a slice may be under the job's rate limit.

use reweave_placement::NodeId;
use reweave_types::Rate;
use reweave_volume::BLOCK;

use crate::peer::order::{Order, Tally};

/// Blocks that the root gives in one slice, over all its symbols.
pub(super) const SLICE_BLOCKS: u64 = 32;
/// A deeper tree takes long to fill, so it gets thinner slices, and the whole window at once.
pub(super) const SHALLOW: usize = 3;
const THIN_BLOCKS: u64 = 16;
/// Under a rate limit a slice is this short, since a client's packets may have to wait behind one. Shorter ones cost
/// clients more than they save, as each wakes every node of its plan.
const SLICES_PER_SECOND: u64 = 100;
const THINNEST_BLOCKS: u64 = 4;

/// How a job follows, and holds back, one of its plans.
pub trait Pace: Sync {
    /// Returns when `bytes` more of each chunk may be rebuilt.
    fn admit(&self, bytes: u64) -> impl Future<Output = ()> + Send;
    /// How far the plan's links are behind the job's others.
    fn lag_bytes(&self) -> u64;
    fn moved(&self, moved: Moved);
}

/// What one slice really moved, in bytes.
#[derive(Clone, Debug, Default)]
pub struct Moved {
    pub rebuilt: u64,
    pub read: u64,
    /// The sender, the receiver and the bytes.
    pub transfers: Vec<(NodeId, NodeId, u64)>,
}

impl Moved {
    /// What the steps of `order`, which ran on `nodes`, read and sent, by their `tally` of one slice.
    pub(super) fn by_steps(order: &Order, nodes: &[NodeId], tally: &Tally) -> Self {
        let mut moved = Self::default();
        for (step, (bytes, &node)) in tally.iter().zip(nodes).enumerate() {
            moved.read += u64::from(bytes.read);
            if let Some(parent) = order.parent(step) {
                moved.transfers.push((node, nodes[parent], bytes.sent.into()));
            }
        }
        moved
    }
}

/// The blocks of each of `symbols` symbols in a slice.
pub(super) fn slice_height(symbols: usize, depth: usize, limit: Option<Rate>) -> u32 {
    let most = if depth > SHALLOW { THIN_BLOCKS } else { SLICE_BLOCKS };
    let blocks = match limit {
        Some(Rate(bytes_per_second)) => {
            let slice_bytes = bytes_per_second / SLICES_PER_SECOND;
            (slice_bytes / BLOCK as u64).clamp(THINNEST_BLOCKS, most)
        }
        None => most,
    };
    (blocks / symbols as u64).max(1) as u32
}
