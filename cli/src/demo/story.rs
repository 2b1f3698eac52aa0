//! The demo's steps: store the files, destroy a node, read them, rebuild it, and check them.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use console::style;
use reweave_control::{ClusterHealth, JobSpec, Report};
use reweave_planner::Method;
use reweave_types::Size;

use super::{
    chart,
    files::{Files, Store},
};
use crate::{
    admin::{client::Client, job, status},
    output::{Output, count},
    serve::local::Nodes,
};

/// Prints a line for each step, with the time that it took.
struct Steps {
    output: Output,
    began: Instant,
}

impl Steps {
    fn done(&mut self, verb: &str, what: &str) {
        let seconds = self.began.elapsed().as_secs_f64();
        self.began = Instant::now();

        let tick = style("✓").green();
        let verb = style(verb).bold();
        let time = style(format!("{seconds:5.2} s")).dim();
        self.output.say(format!("  {tick} {verb:9} {what:62} {time}"));
    }
}

pub(super) async fn run(files: &Files, store: Store, client: &Client, nodes: &Nodes, output: Output) -> Result<()> {
    let mut steps = Steps {
        output,
        began: Instant::now(),
    };
    let before = status::fetch(client).await?;
    output.say(format!(
        "{}  4 racks of 4 nodes, code {}, kernel {}\n",
        style("Reweave").bold(),
        before.code,
        style(&before.kernel).cyan()
    ));

    files.upload(&store).await?;
    let stored = status::fetch(client).await?;
    let file_count = count(files.count(), "file");
    let stripes = count(stored.stripes.total, "stripe");
    steps.done(
        "Stored",
        &format!("{file_count}, {}, through S3 in {stripes}", Size(files.bytes)),
    );

    let fullest = stored.nodes.iter().rev().max_by_key(|node| node.bytes);
    let victim = &fullest.context("the cluster has no nodes")?.name;
    nodes.destroy(victim)?;
    let degraded = count(status::fetch(client).await?.stripes.degraded, "stripe");
    steps.done(
        "Destroyed",
        &format!("node {victim} and its disk: {degraded} lost a chunk"),
    );

    files.check(&store).await?;
    steps.done("Read", "every file while degraded, decoding what was lost");

    let repair = JobSpec {
        nodes: vec![victim.clone()],
        method: Some(Method::Auto),
        ..JobSpec::default()
    };
    let comparison = JobSpec {
        method: Some(Method::Conventional),
        dry_run: true,
        ..repair.clone()
    };
    let conventional = run_job(client, &comparison).await?;
    let ours = run_job(client, &repair).await?;
    let health = status::fetch(client).await?.health;
    ensure!(
        health == ClusterHealth::Healthy,
        "the cluster is {health} after its repair"
    );
    let chunks = count(ours.chunks, "chunk");
    steps.done(
        "Rebuilt",
        &format!("{chunks}, {}, on the other nodes", Size(ours.bytes)),
    );

    files.check(&store).await?;
    steps.done(
        "Checked",
        &format!("every byte against the originals: the cluster is {health}"),
    );

    let result = serde_json::json!({
        "kernel": before.kernel,
        "files": files.count(),
        "bytes": files.bytes,
        "repair": ours,
        "conventional": conventional,
    });
    output.print(&result, |_| chart::draw(&ours, &conventional))
}

async fn run_job(client: &Client, spec: &JobSpec) -> Result<Report> {
    let started = job::start::submit(client, spec).await?;
    let ended = job::follow::wait(client, started).await?;
    job::follow::ensure_not_failed(&ended)?;
    Ok(ended.job.report)
}
