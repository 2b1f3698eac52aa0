//! The commands that each start one kind of job.

use anyhow::Result;
use reweave_control::{DetailedJob, JobKind, JobSpec, Overview};
use reweave_planner::Method;
use reweave_types::Rate;

use super::follow;
use crate::{
    admin::client::{Client, item_path},
    output::Output,
};

#[derive(clap::Args)]
pub(crate) struct Repair {
    /// Rebuild what this node lost [default: all that is lost]
    #[arg(long, value_name = "NAME", num_args = 1..)]
    node: Vec<String>,
    /// How to plan the repair [default: the cluster's, which is auto unless set]
    #[arg(long)]
    method: Option<Method>,
    #[command(flatten)]
    options: MoveOptions,
}

#[derive(clap::Args)]
pub(crate) struct MoveOptions {
    /// The node that takes the chunks
    #[arg(long, value_name = "NODE")]
    to: Option<String>,
    /// The most to send over each uplink, such as 150Mbit or 20MB/s
    #[arg(long, value_name = "RATE")]
    limit: Option<Rate>,
    /// Show what would move, and move nothing
    #[arg(long)]
    dry_run: bool,
    /// Follow the job to its end
    #[arg(long)]
    wait: bool,
}

#[derive(clap::Args)]
pub(crate) struct Scrub {
    /// The most to read from each node, such as 20MB/s
    #[arg(long, value_name = "RATE")]
    limit: Option<Rate>,
    /// Follow the job to its end
    #[arg(long)]
    wait: bool,
}

#[derive(clap::Args)]
pub(crate) struct Drain {
    #[arg(required = true, value_name = "NODE")]
    nodes: Vec<String>,
    /// The most to send over each uplink, such as 150Mbit or 20MB/s
    #[arg(long, value_name = "RATE")]
    limit: Option<Rate>,
    /// Follow the job to its end, when the nodes are safe to remove
    #[arg(long)]
    wait: bool,
}

#[derive(clap::Args)]
pub(crate) struct Compact {
    /// Also rewrite every stripe that has another code than the cluster's
    #[arg(long)]
    recode: bool,
    /// The most to write, such as 150Mbit or 20MB/s
    #[arg(long, value_name = "RATE")]
    limit: Option<Rate>,
    /// Follow the job to its end
    #[arg(long)]
    wait: bool,
}

impl MoveOptions {
    fn spec(&self, kind: JobKind) -> JobSpec {
        JobSpec {
            kind,
            to: self.to.clone(),
            limit: self.limit,
            dry_run: self.dry_run,
            ..JobSpec::default()
        }
    }
}

pub(crate) async fn repair(client: &Client, arguments: Repair, output: Output) -> Result<()> {
    let spec = JobSpec {
        nodes: arguments.node,
        method: arguments.method,
        ..arguments.options.spec(JobKind::Repair)
    };
    submit_and_show(client, &spec, arguments.options.wait, output).await
}

pub(crate) async fn rebalance(client: &Client, options: MoveOptions, output: Output) -> Result<()> {
    let spec = options.spec(JobKind::Rebalance);
    submit_and_show(client, &spec, options.wait, output).await
}

pub(crate) async fn scrub(client: &Client, arguments: Scrub, output: Output) -> Result<()> {
    let spec = JobSpec {
        kind: JobKind::Scrub,
        limit: arguments.limit,
        ..JobSpec::default()
    };
    submit_and_show(client, &spec, arguments.wait, output).await
}

pub(crate) async fn drain(client: &Client, arguments: Drain, output: Output) -> Result<()> {
    let spec = JobSpec {
        kind: JobKind::Drain,
        nodes: arguments.nodes,
        limit: arguments.limit,
        ..JobSpec::default()
    };
    submit_and_show(client, &spec, arguments.wait, output).await
}

pub(crate) async fn compact(client: &Client, arguments: Compact, output: Output) -> Result<()> {
    let overview: Overview = client.get("status").await?;
    if let Some(hold) = overview.hold {
        output.say(format_args!("No space comes back yet: {hold}."));
    }
    let spec = JobSpec {
        kind: JobKind::Compact,
        recode: arguments.recode,
        limit: arguments.limit,
        ..JobSpec::default()
    };
    submit_and_show(client, &spec, arguments.wait, output).await
}

/// Starts a job under a new name.
pub(crate) async fn submit(client: &Client, spec: &JobSpec) -> Result<DetailedJob> {
    let name = format!("{}-{:08x}", spec.kind, rand::random::<u32>());
    client.put(&item_path("jobs", &name), spec).await
}

async fn submit_and_show(client: &Client, spec: &JobSpec, wait: bool, output: Output) -> Result<()> {
    let mut job = submit(client, spec).await?;
    if wait || spec.dry_run {
        job = follow::wait(client, job).await?;
    }
    follow::show(&job, output)
}
