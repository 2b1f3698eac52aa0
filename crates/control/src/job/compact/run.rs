//! One compaction, from choosing its stripes to removing them.

use reweave_datapath::Mover;
use reweave_types::StripeId;

use super::{
    choose::choose,
    room::{round_length, wait_for_room},
};
use crate::{
    error::ControlError,
    job::{
        context::JobContext,
        evacuate::{Evacuation, MoveError, wait_until_settled},
        queue::Handle,
    },
    reclaim::Counted,
    state::{CachedStripe, stripe_bytes},
};

pub(crate) async fn run(context: &JobContext, job: &Handle) -> Result<(), ControlError> {
    let _turn = context.turns.compacting.lock().await;
    let chosen = choose_and_seal(context, job).await?;

    // The mover commits its new stripes outside the term, as a gateway does. Nothing names their bytes until the pages
    // are swapped, and that is held to the term.
    let mover = Mover::new(context.term.catalog().clone(), context.peers.clone());
    let mut evacuation = Evacuation::new(context, job, mover);
    let freed_before = job.lock().report.freed_bytes;
    let mut removed_bytes = 0;
    let mut first_error = None;
    let mut left = &chosen[..];
    while let Some(next) = left.first() {
        if job.lock().spec.automatic && context.monitor.health().hold.is_some() {
            break;
        }
        if next.live_bytes > 0 {
            wait_for_room(&context.monitor, &context.dead_files).await?;
        }
        let length = round_length(left, &context.monitor.health());
        let round: Vec<CachedStripe> = left[..length].iter().map(|one| one.stripe.clone()).collect();
        left = &left[length..];

        wait_until_settled(&context.settling, &round).await?;
        let error = evacuation.run(&round).await?;
        for stripe in &round {
            removed_bytes += remove(context, job, stripe.key).await?;
        }
        job.lock().report.freed_bytes = freed_before + removed_bytes.saturating_sub(evacuation.stored_bytes);

        let is_unwritable = matches!(error, Some(MoveError::Unwritable(_)));
        first_error = first_error.or(error);
        if is_unwritable {
            break;
        }
    }

    job.lock().report.bytes_left = 0;
    // This job's own files are due only if the grace period is zero. Then their space is back before it ends.
    if context.policy.get().delete_grace.is_zero() {
        context.archive.catch_up().await?;
    }
    context.dead_files.delete_due().await?;
    match first_error {
        Some(why) => Err(ControlError::Invalid(format!("Some stripes stay: {why}."))),
        None => Ok(()),
    }
}

/// An automatic job goes by the counts as they are. For one that somebody asked for, they are first brought up to date.
async fn choose_and_seal(context: &JobContext, job: &Handle) -> Result<Vec<Counted>, ControlError> {
    let spec = job.lock().spec.clone();
    if !spec.automatic {
        context.garbage.collect().await?;
    }
    let health = context.monitor.observe().await?;
    let counted = if spec.automatic && !spec.recode {
        None
    } else {
        Some(context.live_bytes.count_all().await?)
    };

    let mut chosen = choose(context, counted, &health, &spec);
    {
        let report = &mut job.lock().report;
        report.bytes_left = chosen.iter().map(|one| one.live_bytes).sum();
        report.chunks_left = chosen.iter().map(|one| one.stripe.chunks.len() as u64).sum();
    }
    for one in &mut chosen {
        one.stripe = context.stripes.seal(one.stripe.clone()).await?;
    }
    Ok(chosen)
}

/// Returns the bytes of its chunks. A stripe that is in use again, or that another job is working on, is left for the
/// next compaction.
async fn remove(context: &JobContext, job: &Handle, id: StripeId) -> Result<u64, ControlError> {
    context.live_bytes.forget(id);
    let Some(stripe) = context.stripes.remove_if_unreferenced(id).await? else {
        return Ok(0);
    };
    let chunks = stripe.chunks.len() as u64;
    let bytes = stripe_bytes(&stripe);
    context.metrics.removed_bytes.inc_by(bytes);
    let report = &mut job.lock().report;
    report.chunks += chunks;
    report.chunks_left = report.chunks_left.saturating_sub(chunks);
    Ok(bytes)
}
