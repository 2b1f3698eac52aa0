//! The main job from end to end, through the same S3 and admin ports that any user has.

mod chart;
mod files;

use std::{path::PathBuf, time::Instant};

use anyhow::{Context, Result, bail, ensure};
use console::style;
use object_store::aws::AmazonS3Builder;
use reweave_catalog::{Batch, records::Bucket};
use reweave_control::{ClusterHealth, JobSpec, Policy};
use reweave_planner::Method;
use reweave_types::{RootKey, Size};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::{
    admin::{Client, job, status},
    output::{Output, count},
    serve::{
        StripeOptions,
        local::{LocalCluster, Nodes, Recipe},
    },
};
use files::Files;

const BUCKET: &str = "demo";
/// Chunks are sized to give about this many stripes, so that each node has enough to show the balance.
const STRIPES: u64 = 96;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Files or folders to store. They are only read [default: generated files]
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
}

pub(crate) async fn run(arguments: Arguments, output: Output) -> Result<()> {
    let stop = reweave_agent::host::stop_signal()?;
    let given = (!arguments.paths.is_empty())
        .then(|| Files::find(&arguments.paths))
        .transpose()?;
    let scratch = tempfile::Builder::new()
        .prefix("reweave-demo-")
        .tempdir()
        .context("cannot make a scratch folder; set TMPDIR")?;
    let files = given.map_or_else(|| Files::generate(&scratch.path().join("files")), Ok)?;
    let outcome = stop
        .run_until_cancelled(stage(scratch.path().join("cluster"), &files, output))
        .await;
    // A write that was under way can put a file back while its folder is being removed.
    for _ in 0..20 {
        if std::fs::remove_dir_all(scratch.path()).is_ok() {
            break;
        }
        tokio::time::sleep(std::time::Duration::from_millis(50)).await;
    }
    outcome.unwrap_or_else(|| bail!("interrupted"))
}

async fn stage(dir: PathBuf, files: &Files, output: Output) -> Result<()> {
    let chunk_size = Size(
        (files.bytes / 6 / STRIPES)
            .next_power_of_two()
            .clamp(16 << 10, 64 << 20),
    );
    let root = RootKey::random();
    let recipe = Recipe {
        dir,
        racks: None,
        nodes_per_rack: None,
        stripes: StripeOptions {
            chunk_size: Some(chunk_size),
            ..StripeOptions::default()
        },
        policy: Policy {
            auto_repair: false,
            ..Policy::default()
        },
        root: Some(root.clone()),
        s3_domains: Vec::new(),
        s3_tls_dir: None,
    };
    let (s3, admin) = (
        TcpListener::bind("127.0.0.1:0").await?,
        TcpListener::bind("127.0.0.1:0").await?,
    );
    let store = AmazonS3Builder::new()
        .with_endpoint(format!("http://{}", s3.local_addr()?))
        .with_bucket_name(BUCKET)
        .with_access_key_id(&root.access_key)
        .with_secret_access_key(&root.secret_key)
        .with_allow_http(true)
        .with_http_connector(files::Direct)
        .build()?;
    let client = Client::new(&admin.local_addr()?.to_string(), root)?;
    let cluster = LocalCluster::start(recipe, None, false).await?;
    // object_store has no call that makes a bucket.
    cluster
        .control
        .catalog()
        .commit(Batch::default().put(
            &BUCKET.into(),
            &Bucket::new(String::new(), String::new(), String::new()),
        ))
        .await?;
    let nodes = cluster.nodes.clone();
    tokio::select! {
        failed = cluster.serve(s3, admin, CancellationToken::new()) => failed,
        shown = show(files, std::sync::Arc::new(store), &client, &nodes, output) => shown,
    }
}

async fn show(files: &Files, store: files::Store, client: &Client, nodes: &Nodes, output: Output) -> Result<()> {
    let mut began = Instant::now();
    let mut done = |verb: &str, what: String| {
        let seconds = style(format!(
            "{:5.2} s",
            std::mem::replace(&mut began, Instant::now()).elapsed().as_secs_f64()
        ))
        .dim();
        output.say(format!(
            "  {} {:9} {what:62} {seconds}",
            style("✓").green(),
            style(verb).bold()
        ));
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
    done(
        "Stored",
        format!(
            "{}, {}, through S3 in {}",
            count(files.count(), "file"),
            Size(files.bytes),
            count(stored.stripes.total, "stripe")
        ),
    );

    let victim = stored
        .nodes
        .iter()
        .rev()
        .max_by_key(|node| node.bytes)
        .context("the cluster has no nodes")?;
    nodes.destroy(&victim.name)?;
    let degraded = status::fetch(client).await?.stripes.degraded;
    done(
        "Destroyed",
        format!(
            "node {} and its disk: {} lost a chunk",
            victim.name,
            count(degraded, "stripe")
        ),
    );

    files.check(&store).await?;
    done("Read", "every file while degraded, decoding what was lost".into());

    let repair = async |method, dry_run| {
        let spec = JobSpec {
            nodes: vec![victim.name.clone()],
            method: Some(method),
            dry_run,
            ..JobSpec::default()
        };
        let job = job::wait(client, job::start(client, &spec).await?).await?;
        job::succeeded(&job).map(|()| job.report)
    };
    let (conventional, ours) = (
        repair(Method::Conventional, true).await?,
        repair(Method::Auto, false).await?,
    );
    let health = status::fetch(client).await?.health;
    ensure!(
        health == ClusterHealth::Healthy,
        "the cluster is {health} after its repair"
    );
    done(
        "Rebuilt",
        format!(
            "{}, {}, on the other nodes",
            count(ours.chunks, "chunk"),
            Size(ours.bytes)
        ),
    );

    files.check(&store).await?;
    done(
        "Checked",
        format!("every byte against the originals: the cluster is {health}"),
    );
    let result = serde_json::json!({ "kernel": before.kernel, "files": files.count(), "bytes": files.bytes, "repair": ours, "conventional": conventional });
    output.print(&result, |_| chart::draw(&ours, &conventional))
}
