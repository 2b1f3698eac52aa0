//! The main job from end to end, through the same S3 and admin ports that any user has.

mod chart;
mod files;
mod story;

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, bail};
use object_store::aws::AmazonS3Builder;
use reweave_catalog::{Batch, records::Bucket};
use reweave_control::Policy;
use reweave_types::{RootKey, Size};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::{
    admin::client::Client,
    output::Output,
    serve::{
        local::{LocalCluster, LocalConfig},
        options::StripeOptions,
    },
};
use files::Files;

const BUCKET: &str = "demo";
/// Chunks are sized to give about this many stripes, so that each node has enough to show the balance.
const STRIPES: u64 = 96;
/// Of the default code.
const DATA_CHUNKS: u64 = 6;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Files or folders to store. They are only read [default: generated files]
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
}

pub(crate) async fn run(arguments: Arguments, output: Output) -> Result<()> {
    let stop = reweave_agent::host::stop_signal()?;
    let given = if arguments.paths.is_empty() {
        None
    } else {
        Some(Files::find(&arguments.paths)?)
    };
    let scratch = tempfile::Builder::new()
        .prefix("reweave-demo-")
        .tempdir()
        .context("cannot make a scratch folder; set TMPDIR")?;
    let files = match given {
        Some(files) => files,
        None => Files::generate(&scratch.path().join("files"))?,
    };

    let demo = run_on_new_cluster(scratch.path().join("cluster"), &files, output);
    let outcome = stop.run_until_cancelled(demo).await;
    remove_scratch(scratch.path()).await;
    outcome.unwrap_or_else(|| bail!("interrupted"))
}

/// A write that was under way can put a file back while its folder is being removed.
async fn remove_scratch(dir: &Path) {
    for _ in 0..20 {
        if std::fs::remove_dir_all(dir).is_ok() {
            break;
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

async fn run_on_new_cluster(dir: PathBuf, files: &Files, output: Output) -> Result<()> {
    let root = RootKey::random();
    let config = cluster_config(dir, files.bytes, root.clone());
    let s3 = TcpListener::bind("127.0.0.1:0").await?;
    let admin = TcpListener::bind("127.0.0.1:0").await?;
    let store = AmazonS3Builder::new()
        .with_endpoint(format!("http://{}", s3.local_addr()?))
        .with_bucket_name(BUCKET)
        .with_access_key_id(&root.access_key)
        .with_secret_access_key(&root.secret_key)
        .with_allow_http(true)
        .with_http_connector(files::DirectConnector)
        .build()?;
    let client = Client::new(&admin.local_addr()?.to_string(), root, None)?;

    let cluster = LocalCluster::start(config, None).await?;
    // object_store has no call that makes a bucket.
    let bucket = Bucket::new(String::new(), String::new(), String::new());
    let make_bucket = Batch::default().put(&BUCKET.into(), &bucket);
    cluster.control.catalog().commit(make_bucket).await?;

    let nodes = cluster.nodes.clone();
    tokio::select! {
        failed = cluster.serve(s3, admin, CancellationToken::new()) => failed,
        told = story::run(files, Arc::new(store), &client, &nodes, output) => told,
    }
}

fn cluster_config(dir: PathBuf, stored_bytes: u64, root: RootKey) -> LocalConfig {
    let chunk_bytes = (stored_bytes / DATA_CHUNKS / STRIPES).next_power_of_two();
    let chunk_size = Size(chunk_bytes.clamp(16 << 10, 64 << 20));
    LocalConfig {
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
        hold_format: false,
        lifecycle_day: None,
        root: Some(root),
        s3_domains: Vec::new(),
        s3_tls_dir: None,
        trusted_proxies: Vec::new(),
        tenancy: Default::default(),
        replace_disks: false,
    }
}
