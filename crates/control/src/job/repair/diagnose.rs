//! Finds what made a plan fail.

use reweave_datapath::Fault;
use reweave_types::VolumeId;

use super::{attempt::Attempt, steps::Steps};
use crate::{error::ControlError, job::context::JobContext, state::CachedStripe};

/// Marks the chunks that `fault` shows to be bad, and returns the volumes to avoid. `failures` counts the stripe's,
/// this one included.
pub(super) async fn diagnose(
    context: &JobContext,
    attempt: &Attempt,
    fault: &Fault,
    failures: usize,
) -> Result<Vec<VolumeId>, ControlError> {
    let stripe = &attempt.stripe;
    let is_helper = |chunk| stripe.files(stripe.key).any(|(_, file)| file == chunk);
    let doubts_chunks = fault.damaged().is_some_and(is_helper) || matches!(fault, Fault::WrongSum(_));
    if doubts_chunks && finds_new_damage(context, stripe).await? {
        return Ok(Vec::new());
    }

    let members = &attempt.health.members;
    Ok(match fault {
        Fault::Unreachable { peer, .. } => match members.topology.find(&peer.name) {
            Some(node) => members.node(node).volumes.clone(),
            None => Vec::new(),
        },
        Fault::Storage { volume, .. } => vec![*volume],
        Fault::Refused(_) => Vec::new(),
        // A file with bad blocks has no digest that could vouch for its others.
        Fault::WrongSum(chunk) if matches!(attempt.steps, Steps::Patch(_)) => {
            if failures > 1 {
                context.findings.distrust(stripe, chunk.index.into());
            }
            Vec::new()
        }
        // The chunks are good, so some node added wrongly. Avoid the root, and each helper in turn.
        Fault::WrongSum(_) => {
            let helpers = attempt.steps.helpers(&attempt.plan, stripe);
            let suspect = helpers.iter().nth(failures % helpers.len().max(1));
            let suspect = suspect.map(|index| stripe.chunks[index].volume);
            suspect.into_iter().chain([attempt.root_volume()]).collect()
        }
    })
}

/// Reads all the stripe's chunks, since damage seldom comes alone. True if the plan did not know what that shows.
async fn finds_new_damage(context: &JobContext, planned: &CachedStripe) -> Result<bool, ControlError> {
    let Some(stripe) = context.stripes.get(planned.key) else {
        return Ok(true);
    };
    let health = context.monitor.health();
    let known = context.findings.map(&health, planned);
    context.verifier.verify_all(&health, &stripe).await?;
    let now = context.stripes.get(planned.key);
    Ok(now.is_none_or(|now| context.findings.map(&health, &now) != known))
}
