use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use reweave_control::{Job, JobKind, JobSpec, Phase, Report};
use reweave_planner::Method;
use reweave_types::{Rate, Size};

use super::{Client, Unreachable, item};
use crate::output::{Output, count, progress, table};

/// How long a coordinator may be away before waiting for its job is given up.
const OUTAGE: Duration = Duration::from_secs(120);

#[derive(clap::Args)]
pub(crate) struct Repair {
    /// Rebuild what this node lost [default: all that is lost]
    #[arg(long, value_name = "NAME", num_args = 1..)]
    node: Vec<String>,
    /// How to plan the repair [default: the cluster's, which is auto unless set]
    #[arg(long)]
    method: Option<Method>,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub(crate) struct Common {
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
    /// Stop a job and forget it. What it has rebuilt stays
    #[command(after_help = "Example:\n  reweave job cancel repair-1a2b3c4d")]
    Cancel { name: String },
}

pub(crate) async fn start(client: &Client, spec: &JobSpec) -> Result<Job> {
    client
        .put(
            &item("jobs", &format!("{}-{:08x}", spec.kind, rand::random::<u32>())),
            spec,
        )
        .await
}

pub(crate) async fn wait(client: &Client, mut job: Job) -> Result<Job> {
    let (bar, began, mut heard) = (
        progress(
            if job.spec.kind == JobKind::Repair {
                "rebuilding"
            } else {
                "working"
            },
            0,
        ),
        Instant::now(),
        Instant::now(),
    );
    while !job.report.phase.has_ended() {
        tokio::time::sleep((began.elapsed() / 10).clamp(Duration::from_millis(20), Duration::from_millis(500))).await;
        match client.get(&item("jobs", &job.name)).await {
            Ok(now) => (job, heard) = (now, Instant::now()),
            Err(error) if error.is::<Unreachable>() && heard.elapsed() < OUTAGE => {}
            Err(error) => return Err(error),
        }
        bar.set_length(job.report.bytes + job.report.bytes_left);
        bar.set_position(job.report.bytes);
    }
    Ok(job)
}

pub(crate) fn succeeded(job: &Job) -> Result<()> {
    if job.report.phase == Phase::Failed {
        bail!("job {} failed. {}", job.name, job.report.message);
    }
    Ok(())
}

pub(crate) async fn repair(client: &Client, arguments: Repair, output: Output) -> Result<()> {
    let Repair {
        node: nodes,
        method,
        common,
    } = arguments;
    submit(
        client,
        JobSpec {
            nodes,
            method,
            ..JobSpec::default()
        },
        common,
        output,
    )
    .await
}

pub(crate) async fn rebalance(client: &Client, common: Common, output: Output) -> Result<()> {
    submit(
        client,
        JobSpec {
            kind: JobKind::Rebalance,
            ..JobSpec::default()
        },
        common,
        output,
    )
    .await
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

pub(crate) async fn scrub(client: &Client, Scrub { limit, wait }: Scrub, output: Output) -> Result<()> {
    submit(
        client,
        JobSpec {
            kind: JobKind::Scrub,
            ..JobSpec::default()
        },
        Common {
            to: None,
            limit,
            dry_run: false,
            wait,
        },
        output,
    )
    .await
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

pub(crate) async fn drain(client: &Client, Drain { nodes, limit, wait }: Drain, output: Output) -> Result<()> {
    let spec = JobSpec {
        kind: JobKind::Drain,
        nodes,
        ..JobSpec::default()
    };
    submit(
        client,
        spec,
        Common {
            to: None,
            limit,
            dry_run: false,
            wait,
        },
        output,
    )
    .await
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

pub(crate) async fn compact(client: &Client, Compact { recode, limit, wait }: Compact, output: Output) -> Result<()> {
    let spec = JobSpec {
        kind: JobKind::Compact,
        recode,
        ..JobSpec::default()
    };
    submit(
        client,
        spec,
        Common {
            to: None,
            limit,
            dry_run: false,
            wait,
        },
        output,
    )
    .await
}

async fn submit(
    client: &Client,
    spec: JobSpec,
    Common {
        to,
        limit,
        dry_run,
        wait: follow,
    }: Common,
    output: Output,
) -> Result<()> {
    let job = start(
        client,
        &JobSpec {
            to,
            limit,
            dry_run,
            ..spec
        },
    )
    .await?;
    show(
        &if follow || dry_run {
            wait(client, job).await?
        } else {
            job
        },
        output,
    )
}

pub(crate) async fn run(client: &Client, command: Command, output: Output) -> Result<()> {
    let change = async |name: &str, change: &dyn Fn(&mut JobSpec)| {
        let Job { mut spec, .. } = client.get(&item("jobs", name)).await?;
        change(&mut spec);
        output.print(&client.put(&item("jobs", name), &spec).await?, |job: &Job| {
            list(std::slice::from_ref(job))
        })
    };
    match command {
        Command::List => output.print(&client.get("jobs").await?, |jobs: &Vec<Job>| list(jobs)),
        Command::Wait { name } => show(&wait(client, client.get(&item("jobs", &name)).await?).await?, output),
        Command::Limit { name, rate } => change(&name, &|spec| spec.limit = Some(rate)).await,
        Command::Suspend { name } => change(&name, &|spec| spec.suspend = true).await,
        Command::Resume { name } => change(&name, &|spec| spec.suspend = false).await,
        Command::Cancel { name } => {
            client.delete(&item("jobs", &name)).await?;
            output.print(&serde_json::json!({ "cancelled": name }), |_| {
                format!("Cancelled {name}.")
            })
        }
    }
}

fn show(job: &Job, output: Output) -> Result<()> {
    output.print(job, |Job { name, spec, report }| {
        let (chunks, bytes) = (count(report.chunks, "chunk"), Size(report.bytes));
        let (verb, done) = if spec.kind == JobKind::Repair {
            ("rebuild", "Rebuilt")
        } else {
            ("move", "Moved")
        };
        let headline = match (report.phase, spec.dry_run) {
            (phase, _) if phase.has_ended() && spec.kind == JobKind::Scrub => {
                let Report {
                    corrupt,
                    repaired,
                    unchecked,
                    ..
                } = report;
                return format!(
                    "Checked {chunks}, {bytes}: {corrupt} bad, {repaired} rebuilt, {unchecked} out of reach."
                );
            }
            (phase, _) if phase.has_ended() && spec.kind == JobKind::Compact => {
                let grace = "Deleted objects, and then these chunks, are each kept for the delete grace.";
                return format!(
                    "Copied {bytes} and removed {chunks}, which frees {}.\n{grace}",
                    Size(report.freed_bytes)
                );
            }
            (Phase::Succeeded, _) if spec.kind == JobKind::Drain => {
                return format!(
                    "Moved {chunks}, {bytes}. {} can now be stopped and removed.",
                    spec.nodes.join(", ")
                );
            }
            (phase, _) if phase.has_ended() && report.chunks == 0 && report.bytes > 0 => {
                return format!("Moved {bytes} to new stripes.");
            }
            (Phase::Succeeded, _) if report.chunks == 0 => return format!("There was nothing to {verb}."),
            (Phase::Failed, _) if report.chunks == 0 => return format!("{done} nothing."),
            (phase, _) if !phase.has_ended() => {
                return format!("Started job {name}. Follow it with `reweave job wait {name}`.");
            }
            (_, true) => format!("Would {verb} {chunks}, {bytes}."),
            (_, false) => {
                format!(
                    "{done} {chunks}, {bytes}, in {:.2} s at {}.",
                    report.seconds,
                    Rate(report.bytes_per_second)
                )
            }
        };
        let links = report
            .racks
            .iter()
            .map(|(rack, link)| [rack.clone(), Size(link.up).to_string(), Size(link.down).to_string()]);
        format!(
            "{headline}\n{} read, and {} across racks: {:.2} for each byte.\n\n{}",
            Size(report.read_bytes),
            Size(report.cross_rack_bytes),
            report.cross_rack_bytes as f64 / report.bytes.max(1) as f64,
            table(["RACK", ">UP", ">DOWN"], links),
        )
    })?;
    succeeded(job)
}

pub(super) fn list(jobs: &[Job]) -> String {
    let row = |Job { name, spec, report }: &Job| {
        let (done, left) = (Size(report.bytes).to_string(), Size(report.bytes_left).to_string());
        let limit = spec.limit.map_or_else(String::new, |limit| limit.to_string());
        let estimate = report
            .seconds_left
            .map_or_else(String::new, |seconds| format!("{seconds} s"));
        [
            name.clone(),
            report.phase.to_string(),
            done,
            left,
            Rate(report.bytes_per_second).to_string(),
            limit,
            estimate,
        ]
    };
    table(
        ["JOB", "PHASE", ">DONE", ">LEFT", ">SPEED", ">LIMIT", ">ESTIMATE"],
        jobs.iter().map(row),
    )
}
