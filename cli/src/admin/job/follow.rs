//! Follows a job to its end.

use std::{
    io::Write,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
use reweave_control::{DetailedJob, JobKind, Phase};
use serde::de::DeserializeOwned;

use super::describe;
use crate::{
    admin::client::{Client, MAX_OUTAGE, Unreachable, item_path},
    output::{Output, progress},
};

const MIN_POLL_INTERVAL: Duration = Duration::from_millis(20);
const MAX_POLL_INTERVAL: Duration = Duration::from_millis(500);

/// Asks for one item again and again, ever less often, and through a coordinator's restart.
pub(crate) struct Poller<'a> {
    client: &'a Client,
    path: String,
    began: Instant,
}

impl<'a> Poller<'a> {
    pub(crate) fn new(client: &'a Client, path: String) -> Self {
        let began = Instant::now();
        Self { client, path, began }
    }

    pub(crate) async fn next<T: DeserializeOwned>(&self) -> Result<T> {
        let last_answer = Instant::now();
        loop {
            let interval = (self.began.elapsed() / 10).clamp(MIN_POLL_INTERVAL, MAX_POLL_INTERVAL);
            tokio::time::sleep(interval).await;
            match self.client.get(&self.path).await {
                Err(error) if error.is::<Unreachable>() && last_answer.elapsed() < MAX_OUTAGE => {}
                answer => return answer,
            }
        }
    }
}

pub(crate) async fn wait(client: &Client, mut job: DetailedJob) -> Result<DetailedJob> {
    let activity = match job.spec.kind {
        JobKind::Repair => "rebuilding",
        _ => "working",
    };
    let bar = progress(activity, 0);
    let poller = Poller::new(client, item_path("jobs", &job.name));
    let mut last_told = String::new();

    while !job.report.phase.has_ended() {
        job = poller.next().await?;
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
