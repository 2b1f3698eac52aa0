//! Reads every chunk, block by block and against its digest, and then mends what was bad.

use std::time::Duration;

use reweave_types::{Rate, StripeId};
use tokio::time::Instant;

use super::{board::Handle, mend};
use crate::{Control, ControlError, damage::Verdict, health::chunk_bytes};

/// What a scrub that nobody asked for reads from each node, unless it is given a limit.
const GENTLE: Rate = Rate(10_000_000);
const TICK: Duration = Duration::from_millis(100);

pub(super) async fn run(control: &Control, job: &Handle) -> Result<(), ControlError> {
    let first = StripeId(job.lock().report.next_stripe);
    let stripes: Vec<_> =
        control.stripes_in_use().into_iter().filter(|stripe| stripe.key >= first && stripe.blocks > 0).collect();
    job.lock().report.bytes_left = stripes.iter().map(|stripe| chunk_bytes(stripe) * stripe.chunks.len() as u64).sum();
    for stripe in stripes.iter().filter_map(|listed| control.ledger.get(listed.key)) {
        let (health, began, bytes) = (control.health(), Instant::now(), chunk_bytes(&stripe));
        let verdicts = control.verify_all(&health, &stripe).await?;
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
        let per_node = (bytes * stripe.chunks.len() as u64) as f64 / health.members.topology.nodes().len() as f64;
        let limit = || {
            let spec = &job.lock().spec;
            spec.limit.or(spec.automatic.then_some(GENTLE))
        };
        while let Some(wait) =
            limit().map(|rate| per_node / rate.0 as f64 - began.elapsed().as_secs_f64()).filter(|&wait| wait > 0.0)
        {
            tokio::time::sleep(Duration::from_secs_f64(wait.clamp(0.001, TICK.as_secs_f64()))).await;
        }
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
