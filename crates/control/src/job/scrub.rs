//! Reads every chunk, block by block and against its digest, and then repairs what was bad.

use std::{sync::Arc, time::Duration};

use futures::future::try_join_all;
use reweave_types::{ChunkId, Rate, StripeId};
use tokio::time::{Instant, sleep};

use super::{context::JobContext, model::Report, queue::Handle, repair};
use crate::{
    error::ControlError,
    integrity::Verdict,
    state::{CachedStripe, chunk_bytes, stripe_bytes},
};

/// What a scrub that nobody asked for reads from each node, unless it is given a limit.
const AUTOMATIC_LIMIT: Rate = Rate(10_000_000);
const TICK: Duration = Duration::from_millis(100);

pub(super) async fn run(context: &Arc<JobContext>, job: &Handle) -> Result<(), ControlError> {
    let first = StripeId(job.lock().report.next_stripe);
    let mut stripes = context.losses.stripes_worth_repairing();
    stripes.retain(|stripe| stripe.key >= first && stripe.blocks > 0);
    job.lock().report.bytes_left = stripes.iter().map(|stripe| stripe_bytes(stripe)).sum();

    let mut unchecked = Vec::new();
    for listed in &stripes {
        if let Some(stripe) = context.stripes.get(listed.key) {
            unchecked.extend(check_stripe(context, job, &stripe).await?);
        }
    }
    for chunk in unchecked {
        check_again(context, job, chunk).await?;
    }
    check_archive(context, job).await?;
    repair_damage(context, job).await?;

    match job.lock().report.unchecked {
        0 => Ok(()),
        unchecked => Err(ControlError::Invalid(format!(
            "{unchecked} of the chunks could not be checked, as their nodes or volumes did not answer. Scrub again once \
             those are back or rebuilt."
        ))),
    }
}

/// Returns the chunks that could not be checked, and those on slow volumes, which would hold up all the others.
async fn check_stripe(context: &JobContext, job: &Handle, stripe: &CachedStripe) -> Result<Vec<ChunkId>, ControlError> {
    let health = context.monitor.health();
    let began = Instant::now();
    let verify = async |index: usize| {
        if health.is_slow(stripe.chunks[index].volume) {
            return Ok(Verdict::Unknown);
        }
        context.verifier.verify(&health, stripe, index).await
    };
    let verdicts = try_join_all((0..stripe.chunks.len()).map(verify)).await?;
    count_verdicts(&mut job.lock().report, stripe, &verdicts);

    // The limit is for each node, and a stripe uses only some of them.
    let nodes = health.members.topology.nodes().len().max(1);
    keep_to_limit(job, began, stripe_bytes(stripe) / nodes as u64).await;

    let unchecked = (0..verdicts.len()).filter(|&index| verdicts[index] == Verdict::Unknown);
    Ok(unchecked.map(|index| stripe.chunk_id(stripe.key, index)).collect())
}

fn count_verdicts(report: &mut Report, stripe: &CachedStripe, verdicts: &[Verdict]) {
    let count = |verdict| verdicts.iter().filter(|&&other| other == verdict).count() as u64;
    let checked = count(Verdict::Good) + count(Verdict::Bad);
    report.corrupt += count(Verdict::Bad);
    report.unchecked += count(Verdict::Unknown);
    report.chunks += checked;
    report.bytes += chunk_bytes(stripe) * checked;
    report.bytes_left = report.bytes_left.saturating_sub(stripe_bytes(stripe));
    report.next_stripe = stripe.key.0.saturating_add(1);
}

/// A node that was restarting when its chunk's turn came may be back, or the chunk may have been rebuilt.
async fn check_again(context: &JobContext, job: &Handle, chunk: ChunkId) -> Result<(), ControlError> {
    let began = Instant::now();
    let stripe = context.stripes.get(chunk.stripe);
    let verdict = match &stripe {
        Some(stripe) => {
            let health = context.monitor.health();
            context.verifier.verify(&health, stripe, chunk.index.into()).await?
        }
        None => Verdict::Replaced,
    };
    if verdict == Verdict::Unknown {
        return Ok(());
    }

    let bytes = stripe.map_or(0, |stripe| chunk_bytes(&stripe));
    {
        let report = &mut job.lock().report;
        report.unchecked = report.unchecked.saturating_sub(1);
        report.corrupt += u64::from(verdict == Verdict::Bad);
        report.chunks += u64::from(verdict != Verdict::Replaced);
        report.bytes += bytes;
    }
    keep_to_limit(job, began, bytes).await;
    Ok(())
}

/// Its files are not chunks, and so are not counted.
async fn check_archive(context: &JobContext, job: &Handle) -> Result<(), ControlError> {
    for file in context.archive.files_to_scrub().await {
        let began = Instant::now();
        let bytes = context.archive.scrub(file).await;
        keep_to_limit(job, began, bytes).await;
    }
    context.archive.keep_up().await
}

/// The repair keeps its own counts, so that the scrub's stay those of what it read.
async fn repair_damage(context: &Arc<JobContext>, scrub: &Handle) -> Result<(), ControlError> {
    let mut repair_job = scrub.lock().clone();
    repair_job.report = Report::default();
    let repair_job = Handle::new(repair_job.into());

    let follow_limit = async {
        loop {
            sleep(TICK).await;
            let limit = scrub.lock().spec.limit;
            repair_job.lock().spec.limit = limit;
        }
    };
    let outcome = tokio::select! {
        biased;
        outcome = repair::run(context, &repair_job) => outcome,
        never = follow_limit => never,
    };

    let repaired = repair_job.lock().report.chunks;
    scrub.lock().report.repaired += repaired;
    outcome
}

/// Waits until a node may have read `bytes` since `began`. The limit can change meanwhile.
async fn keep_to_limit(job: &Handle, began: Instant, bytes: u64) {
    let seconds_early = || {
        let spec = &job.lock().spec;
        let limit = spec.limit.or(spec.automatic.then_some(AUTOMATIC_LIMIT))?;
        Some(bytes as f64 / limit.0 as f64 - began.elapsed().as_secs_f64())
    };
    while let Some(wait) = seconds_early().filter(|&wait| wait > 0.0) {
        sleep(Duration::from_secs_f64(wait.clamp(0.001, TICK.as_secs_f64()))).await;
    }
}
