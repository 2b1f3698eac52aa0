//! Follows a job to its end.

use std::{
    io::Write,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
use reweave_control::{DetailedJob, JobKind, Phase};

use super::describe;
use crate::{
    admin::client::{Client, MAX_OUTAGE, Unreachable, item_path},
    output::{Output, progress},
};

const MIN_POLL_INTERVAL: Duration = Duration::from_millis(20);
const MAX_POLL_INTERVAL: Duration = Duration::from_millis(500);

pub(crate) async fn wait(client: &Client, mut job: DetailedJob) -> Result<DetailedJob> {
    let activity = match job.spec.kind {
        JobKind::Repair => "rebuilding",
        _ => "working",
    };
    let bar = progress(activity, 0);
    let began = Instant::now();
    let mut last_answer = Instant::now();
    let mut last_told = String::new();

    while !job.report.phase.has_ended() {
        let interval = (began.elapsed() / 10).clamp(MIN_POLL_INTERVAL, MAX_POLL_INTERVAL);
        tokio::time::sleep(interval).await;
        match client.get(&item_path("jobs", &job.name)).await {
            Ok(latest) => {
                job = latest;
                last_answer = Instant::now();
            }
            Err(error) if error.is::<Unreachable>() && last_answer.elapsed() < MAX_OUTAGE => {}
            Err(error) => return Err(error),
        }
        if let Some(why) = describe::waiting(&job).filter(|&why| why != last_told) {
            let _ = bar.suspend(|| writeln!(std::io::stderr(), "Waiting, because {why}."));
            last_told = why.into();
        }
        bar.set_length(job.report.bytes + job.report.bytes_left);
        bar.set_position(job.report.bytes);
    }
    Ok(job)
}

/// Prints what the job has done, and fails if it did.
pub(super) fn show(job: &DetailedJob, output: Output) -> Result<()> {
    output.print(job, describe::outcome)?;
    ensure_not_failed(job)
}

pub(crate) fn ensure_not_failed(job: &DetailedJob) -> Result<()> {
    if job.report.phase == Phase::Failed {
        bail!("job {} failed. {}", job.name, job.report.message);
    }
    Ok(())
}
