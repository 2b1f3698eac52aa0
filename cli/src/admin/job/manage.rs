//! `reweave job`: lists and changes the jobs that exist.

use anyhow::{Result, ensure};
use reweave_control::{DetailedJob, Job, JobSpec};
use reweave_types::Rate;
use serde_json::json;

use super::{describe, follow};
use crate::{
    admin::{
        client::{Client, item_path},
        rewind,
    },
    output::Output,
};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List running and recent jobs
    #[command(after_help = "Example:\n  reweave job list")]
    List,
    /// Follow a job to its end
    #[command(after_help = "Example:\n  reweave job wait repair-1a2b3c4d")]
    Wait { name: String },
    /// Change the most that a job sends over each uplink
    #[command(after_help = "Example:\n  reweave job limit repair-1a2b3c4d 300Mbit")]
    Limit { name: String, rate: Rate },
    /// Stop a job until it is resumed
    #[command(after_help = "Example:\n  reweave job suspend repair-1a2b3c4d")]
    Suspend { name: String },
    /// Go on with a suspended job
    #[command(after_help = "Example:\n  reweave job resume repair-1a2b3c4d")]
    Resume { name: String },
    /// Stop a job and forget it. What it has done stays
    #[command(after_help = "Example:\n  reweave job cancel repair-1a2b3c4d")]
    Cancel { name: String },
}

pub(crate) async fn run(client: &Client, command: Command, output: Output) -> Result<()> {
    match command {
        Command::List => list(client, output).await,
        Command::Wait { name } => {
            if let Some(rewind) = rewind::find(client, &name).await? {
                return rewind::follow(client, rewind, output).await;
            }
            let job = client.get(&item_path("jobs", &name)).await?;
            let ended = follow::wait(client, job).await?;
            follow::show(&ended, output)
        }
        Command::Limit { name, rate } => update(client, &name, output, |spec| spec.limit = Some(rate)).await,
        Command::Suspend { name } => update(client, &name, output, |spec| spec.suspend = true).await,
        Command::Resume { name } => update(client, &name, output, |spec| spec.suspend = false).await,
        Command::Cancel { name } => {
            let is_rewind = rewind::find(client, &name).await?.is_some();
            client
                .delete(&item_path(if is_rewind { "rewinds" } else { "jobs" }, &name))
                .await?;
            output.print(&json!({ "cancelled": name }), |_| format!("Cancelled {name}."))
        }
    }
}

async fn list(client: &Client, output: Output) -> Result<()> {
    let jobs: Vec<DetailedJob> = client.get("jobs").await?;
    let rewinds = rewind::all(client).await?;

    let mut listed = Vec::from_iter(jobs.iter().map(|job| json!(job)));
    listed.extend(rewinds.iter().map(rewind::as_job));
    let jobs = Vec::from_iter(jobs.into_iter().map(|one| one.job));
    let text = match (&jobs[..], &rewinds[..]) {
        (_, []) => describe::list(&jobs),
        ([], _) => rewind::list(&rewinds),
        _ => format!("{}\n{}", describe::list(&jobs), rewind::list(&rewinds)),
    };
    output.print(&listed, |_| text)
}

async fn update(client: &Client, name: &str, output: Output, change: impl FnOnce(&mut JobSpec)) -> Result<()> {
    let is_rewind = rewind::find(client, name).await?.is_some();
    ensure!(
        !is_rewind,
        "a rewind cannot be limited or suspended; cancel it, and start it again later"
    );
    let path = item_path("jobs", name);
    let Job { mut spec, .. } = client.get(&path).await?;
    change(&mut spec);
    let job: DetailedJob = client.put(&path, &spec).await?;
    output.print(&job, |job| describe::list(std::slice::from_ref(job)))
}
