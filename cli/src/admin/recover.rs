//! `reweave catalog recover`: makes a lost catalogue again from the archive on the volumes.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use anyhow::{Context, Result, bail, ensure};
use reweave_catalog::{Catalog, records::Waiting};
use reweave_control::archive::{Recovered, Recovery, is_blank};
use reweave_datapath::{Peers, net::Credentials};
use reweave_volume::{Disk, LocalDisk, OpenError};
use tokio::time::{Instant, sleep};

use crate::{dev_folder, output::Output};

/// A running agent notices a blank catalogue within this.
const AGENTS_SETTLE: Duration = Duration::from_secs(5);
const FIRST_AGENT_WITHIN: Duration = Duration::from_secs(30);
/// Of the year 9999, past which a time cannot be printed.
const LAST_MILLISECOND: u64 = 253_402_300_799_999;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The folder of a stopped `reweave dev` cluster
    #[arg(long, required_unless_present = "catalog", conflicts_with = "catalog")]
    dir: Option<PathBuf>,
    /// An empty catalogue that the agents are running with, as etcd://HOST:PORT[,HOST:PORT...] or
    /// postgres://USER@HOST/DATABASE
    #[arg(long, value_name = "URL", requires = "tls_dir")]
    catalog: Option<String>,
    /// A directory with ca.crt, tls.crt and tls.key, to reach the agents with
    #[arg(long, value_name = "DIR", conflicts_with = "dir")]
    tls_dir: Option<PathBuf>,
    /// Recover an earlier history, from before a restore or a loss of commits [default: the newest]
    #[arg(long, value_name = "NUMBER")]
    timeline: Option<u64>,
}

pub(super) async fn run(arguments: Arguments, output: Output) -> Result<()> {
    let timeline = arguments.timeline;
    let recovered = match arguments.catalog.zip(arguments.tls_dir) {
        Some((url, tls_dir)) => from_agents(&url, &tls_dir, timeline).await?,
        None => from_folder(&arguments.dir.unwrap_or_default(), timeline).await?,
    };
    output.print(&recovered, describe)
}

async fn from_agents(url: &str, tls_dir: &Path, timeline: Option<u64>) -> Result<Recovered> {
    let credentials = Credentials::from_dir(tls_dir)?;
    let catalog = credentials.catalog(url)?;
    ensure!(
        is_blank(&catalog).await?,
        "this catalogue is not empty; recover into an empty one"
    );

    eprintln!("Waiting for the agents.");
    let agents = wait_for_agents(&catalog).await?;
    eprintln!("Reading the archive from {agents} agents.");
    let peers = Peers::new(Arc::new(credentials));
    let recovery = Recovery::from_agents(&catalog, &peers, timeline).await?;
    Ok(recovery.fill(&catalog).await?)
}

/// Returns how many are waiting, once no more arrive.
async fn wait_for_agents(catalog: &Catalog) -> Result<usize> {
    let mut agents = 0;
    let mut since = Instant::now();
    loop {
        let now_waiting = catalog.all::<Waiting>().await?.len();
        if now_waiting > agents {
            agents = now_waiting;
            since = Instant::now();
        }
        if agents > 0 && since.elapsed() >= AGENTS_SETTLE {
            return Ok(agents);
        }
        if since.elapsed() >= FIRST_AGENT_WITHIN {
            bail!("no agent is waiting at this catalogue; start the agents with its address, and run this again");
        }
        sleep(Duration::from_millis(250)).await;
    }
}

async fn from_folder(dir: &Path, timeline: Option<u64>) -> Result<Recovered> {
    let _lock = dev_folder::lock(dir)?;

    // Nothing is made until an archive has been found.
    let existing = dev_folder::existing_catalog(dir).context("move a damaged catalogue away first")?;
    if let Some(catalog) = &existing {
        ensure!(
            is_blank(catalog).await?,
            "the catalogue {} is not empty; to recover in its place, move it away first",
            dev_folder::catalog_file(dir).display()
        );
    }
    let recovery = Recovery::from_disks(lock_disks(&dir.join("nodes"))?, timeline).await?;

    let catalog = existing.map_or_else(|| dev_folder::open_catalog(dir), Ok)?;
    Ok(recovery.fill(&catalog).await?)
}

/// A disk that is dead must not keep the others from being read.
fn lock_disks(nodes: &Path) -> Result<Vec<(String, Arc<dyn Disk>)>> {
    let entries = fs::read_dir(nodes).with_context(|| format!("cannot read {}", nodes.display()))?;
    let mut folders: Vec<PathBuf> = entries.flatten().map(|entry| entry.path()).collect();
    folders.sort();

    let mut disks = Vec::new();
    for folder in folders {
        let label = folder.display().to_string();
        match LocalDisk::lock(folder) {
            Ok(disk) => disks.push((label, Arc::new(disk) as _)),
            Err(error @ OpenError::InUse) => bail!("cannot use {label}: {error}"),
            Err(error) => eprintln!("Skipping {label}: {error}"),
        }
    }
    Ok(disks)
}

fn describe(recovered: &Recovered) -> String {
    let moment = UNIX_EPOCH + Duration::from_millis(recovered.time.0.min(LAST_MILLISECOND));
    let mut text = format!(
        "Recovered {} records, as they were at {} (timeline {}, revision {}).\n",
        recovered.records,
        humantime::format_rfc3339_seconds(moment),
        recovered.timeline,
        recovered.revision
    );
    for skipped in &recovered.skipped {
        text += &format!("Skipped {skipped}.\n");
    }
    if recovered.absent_volumes > 0 {
        text += &format!(
            "{} of the cluster's volumes were not found.\n",
            recovered.absent_volumes
        );
    }
    if let Some(earlier) = recovered.earlier_timelines.last() {
        text += &format!("The volumes also have an earlier history, which `--timeline {earlier}` would recover.\n");
    }
    if recovered.is_held {
        text += "A newer state may exist, so nothing is deleted until `reweave catalog keep`.\n";
    }
    text + "Start the cluster; `reweave repair --wait` then names any object that cannot be found."
}
