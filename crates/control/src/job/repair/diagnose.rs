//! Finds who made a plan fail.

use reweave_datapath::Fault;
use reweave_types::VolumeId;

use super::{attempt::Attempt, way::Way};
use crate::{Control, ControlError, ledger::Known};

/// Marks the chunks that `fault` shows to be bad, and returns the volumes to avoid. `turn` counts the stripe's
/// failures.
pub(crate) async fn blame(
    control: &Control,
    attempt: &Attempt,
    fault: &Fault,
    turn: usize,
) -> Result<Vec<VolumeId>, ControlError> {
    let (stripe, members) = (&attempt.stripe, &attempt.health.members);
    let is_helper = |chunk| stripe.files(stripe.key).any(|(_, file)| file == chunk);
    let doubts_chunks = fault.damaged().is_some_and(is_helper) || matches!(fault, Fault::WrongSum(_));
    if doubts_chunks && finds_damage(control, stripe).await? {
        return Ok(Vec::new());
    }
    Ok(match fault {
        Fault::Unreachable { peer, .. } => members
            .topology
            .find(&peer.name)
            .map_or_else(Vec::new, |node| members.node(node).volumes.clone()),
        Fault::Storage { volume, .. } => vec![*volume],
        Fault::Refused(_) => Vec::new(),
        // A file with bad blocks has no digest that could vouch for its others.
        Fault::WrongSum(chunk) if matches!(attempt.way, Way::Patch(_)) => {
            if turn > 1 {
                control.findings.distrust(stripe, chunk.index.into());
            }
            Vec::new()
        }
        // The chunks are good, so some node added wrongly. Avoid the root, and each helper in turn.
        Fault::WrongSum(_) => {
            let helpers = attempt.way.helpers(&attempt.plan, stripe);
            let helper = helpers
                .iter()
                .nth(turn % helpers.len().max(1))
                .map(|index| stripe.chunks[index].volume);
            helper.into_iter().chain([attempt.files[0].0]).collect()
        }
    })
}

/// Reads all the stripe's chunks, since damage seldom comes alone. True if the plan did not know what that shows.
async fn finds_damage(control: &Control, planned: &Known) -> Result<bool, ControlError> {
    let Some(stripe) = control.ledger.get(planned.key) else {
        return Ok(true);
    };
    let health = control.health();
    let known = control.findings.map(&health, planned);
    control.verify_all(&health, &stripe).await?;
    Ok(control
        .ledger
        .get(planned.key)
        .is_none_or(|now| control.findings.map(&health, &now) != known))
}
