//! Reads every chunk, block by block and against its digest, and then mends what was bad.

use std::time::Duration;

use reweave_types::{ChunkId, Rate, StripeId};
use tokio::time::Instant;

use super::{board::Handle, mend};
use crate::{Control, ControlError, damage::Verdict, health::chunk_bytes};

/// What a scrub that nobody asked for reads from each node, unless it is given a limit.
const GENTLE: Rate = Rate(10_000_000);
const TICK: Duration = Duration::from_millis(100);

pub(super) async fn run(control: &Control, job: &Handle) -> Result<(), ControlError> {
    let first = StripeId(job.lock().report.next_stripe);
    let stripes: Vec<_> = control
        .stripes_in_use()
        .into_iter()
        .filter(|stripe| stripe.key >= first && stripe.blocks > 0)
        .collect();
    job.lock().report.bytes_left = stripes
        .iter()
        .map(|stripe| chunk_bytes(stripe) * stripe.chunks.len() as u64)
        .sum();
    let mut unchecked = Vec::new();
    for stripe in stripes.iter().filter_map(|listed| control.ledger.get(listed.key)) {
        let (health, began, bytes) = (control.health(), Instant::now(), chunk_bytes(&stripe));
        let verdicts = control.verify_all(&health, &stripe).await?;
        let files = stripe.files(stripe.key).zip(&verdicts);
        unchecked.extend(
            files
                .filter(|(_, verdict)| **verdict == Verdict::Unknown)
                .map(|((_, chunk), _)| chunk),
        );
        {
            let count = |verdict| verdicts.iter().filter(|&&other| other == verdict).count() as u64;
            let checked = count(Verdict::Good) + count(Verdict::Bad);
            let report = &mut job.lock().report;
            report.corrupt += count(Verdict::Bad);
            report.unchecked += count(Verdict::Unknown);
            report.chunks += checked;
            report.bytes += bytes * checked;
            report.bytes_left = report.bytes_left.saturating_sub(bytes * verdicts.len() as u64);
            report.next_stripe = stripe.key.0 + 1;
        }
        // The limit is for each node, and a stripe uses only some of them.
        let per_node = bytes * stripe.chunks.len() as u64 / health.members.topology.nodes().len().max(1) as u64;
        keep_to_limit(job, began, per_node).await;
    }
    for chunk in unchecked {
        check_again(control, job, chunk).await?;
    }

    // The repair keeps its own counts, so that the scrub's stay those of what it read.
    let mut repair = job.lock().clone();
    repair.report = Default::default();
    let repair = Handle::new(repair.into());
    let follow_limit = async {
        loop {
            tokio::time::sleep(TICK).await;
            let limit = job.lock().spec.limit;
            repair.lock().spec.limit = limit;
        }
    };
    let outcome =
        tokio::select! { biased; outcome = mend::run(control, &repair) => outcome, never = follow_limit => never };
    let repaired = repair.lock().report.chunks;
    job.lock().report.repaired += repaired;
    outcome?;
    match job.lock().report.unchecked {
        0 => Ok(()),
        unchecked => Err(ControlError::Invalid(format!(
            "{unchecked} of the chunks could not be checked, as their nodes or volumes did not answer. Scrub again once \
             those are back or rebuilt."
        ))),
    }
}

/// A node that was restarting when its chunk's turn came may be back, or the chunk may have been rebuilt.
async fn check_again(control: &Control, job: &Handle, chunk: ChunkId) -> Result<(), ControlError> {
    let began = Instant::now();
    let (verdict, bytes) = match control.ledger.get(chunk.stripe) {
        Some(stripe) => (
            control.verify(&control.health(), &stripe, chunk.index.into()).await?,
            chunk_bytes(&stripe),
        ),
        None => (Verdict::Replaced, 0),
    };
    if verdict == Verdict::Unknown {
        return Ok(());
    }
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

/// Waits until a node may have read `bytes` since `began`. The limit can change meanwhile.
async fn keep_to_limit(job: &Handle, began: Instant, bytes: u64) {
    let seconds_early = || {
        let spec = &job.lock().spec;
        let limit = spec.limit.or(spec.automatic.then_some(GENTLE))?;
        Some(bytes as f64 / limit.0 as f64 - began.elapsed().as_secs_f64())
    };
    while let Some(wait) = seconds_early().filter(|&wait| wait > 0.0) {
        tokio::time::sleep(Duration::from_secs_f64(wait.clamp(0.001, TICK.as_secs_f64()))).await;
    }
}
