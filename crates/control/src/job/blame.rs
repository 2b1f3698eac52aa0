//! Finds who made a plan fail.

use reweave_codes::ChunkSet;
use reweave_datapath::Fault;
use reweave_types::VolumeId;

use super::attempt::Attempt;
use crate::{Control, ControlError};

/// Marks the chunks that `fault` shows to be bad, and returns the volumes to avoid. `turn` counts the stripe's
/// failures.
pub(super) async fn blame(
    control: &Control,
    attempt: &Attempt,
    fault: &Fault,
    turn: usize,
) -> Result<Vec<VolumeId>, ControlError> {
    let (stripe, members) = (&attempt.stripe, &attempt.health.members);
    if let Some(chunk) = fault.damaged().filter(|chunk| attempt.files.iter().all(|&(_, copy)| copy != chunk.copy)) {
        return control.mark_damaged(chunk, fault).await.map(|()| Vec::new());
    }
    Ok(match fault {
        Fault::Unreachable { peer, .. } => {
            members.topology.find(&peer.name).map_or_else(Vec::new, |node| members.node(node).volumes.clone())
        }
        Fault::Storage { volume, .. } => vec![*volume],
        Fault::Refused(_) => Vec::new(),
        Fault::WrongSum(_) => {
            let helpers: ChunkSet = attempt.plan.reads(&attempt.lanes).iter().map(|symbol| symbol.chunk).collect();
            let checks = helpers.iter().map(|index| control.verify(&attempt.health, stripe, index));
            if futures::future::try_join_all(checks).await?.contains(&Some(false)) {
                return Ok(Vec::new());
            }
            // The chunks are good, so some node added wrongly. Avoid the root, and each helper in turn.
            let helper = helpers.iter().nth(turn % helpers.len().max(1)).map(|index| stripe.chunks[index].volume);
            helper.into_iter().chain([attempt.files[0].0]).collect()
        }
    })
}
