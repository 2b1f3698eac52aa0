//! Work for a cluster, which between them uses every kind of record and of message. Any of it may fail.

use std::{sync::Arc, time::Duration};

use reweave_agent::{NodeConfig, join};
use reweave_control::{ControlError, JobKind, JobSpec, KeySpec};
use reweave_datapath::{DataError, chunk_spec};
use reweave_placement::Location;
use reweave_types::{StripeId, VolumeId};
use reweave_volume::{BLOCK, Disk};
use tokio::time::sleep;

use super::{
    cluster::{Cluster, peer},
    disk::MemoryDisk,
    fixture::{FIXTURE, NODES, UPLOAD},
    s3::{Client, Request},
};

/// An input names one by its position in [`Activity::ALL`], so new ones go last.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Activity {
    Calls,
    Read,
    DegradedRead,
    Upload,
    Join,
    Repair,
    Scrub,
    Compact,
    Drain,
    S3Reads,
    S3Writes,
}

impl Activity {
    pub(crate) const ALL: [Self; 11] = [
        Self::Calls,
        Self::Read,
        Self::DegradedRead,
        Self::Upload,
        Self::Join,
        Self::Repair,
        Self::Scrub,
        Self::Compact,
        Self::Drain,
        Self::S3Reads,
        Self::S3Writes,
    ];

    pub(crate) fn numbered(number: u8) -> Option<Self> {
        Self::ALL.get(usize::from(number)).copied()
    }

    /// Whether all of it succeeded.
    pub(crate) async fn run(self, cluster: &Cluster) -> bool {
        match self {
            Self::Calls => make_calls(cluster).await,
            Self::Read => cluster.reads_everything().await,
            Self::DegradedRead => {
                damage_node(cluster, |disk, path, bytes| disk.put(path, with_bad_block(bytes)));
                cluster.reads_everything().await
            }
            Self::Upload => upload(cluster).await.is_ok(),
            Self::Join => rejoin(cluster).await,
            Self::Repair => {
                damage_node(cluster, |disk, path, _| disk.remove(path).unwrap());
                run_job(cluster, JobKind::Repair).await
            }
            Self::Scrub => {
                damage_node(cluster, |disk, path, bytes| disk.put(path, with_bad_block(bytes)));
                run_job(cluster, JobKind::Scrub).await
            }
            Self::Compact => run_job(cluster, JobKind::Compact).await,
            Self::Drain => run_job(cluster, JobKind::Drain).await,
            Self::S3Reads => send_all(cluster, s3_reads()).await,
            Self::S3Writes => send_all(cluster, s3_writes()).await,
        }
    }
}

/// Does the same to each chunk of one node.
fn damage_node(cluster: &Cluster, damage: impl Fn(&MemoryDisk, &str, Vec<u8>)) {
    let disk = &cluster.disks[1];
    for (path, bytes) in disk.files() {
        if path.ends_with(".chunk") {
            damage(disk, &path, bytes);
        }
    }
}

fn with_bad_block(mut file: Vec<u8>) -> Vec<u8> {
    file[BLOCK] ^= 1;
    file
}

async fn make_calls(cluster: &Cluster) -> bool {
    let peers = cluster.network.peers();
    let node = &peer(0);
    let volume = VolumeId(0);
    let chunk = chunk_spec(StripeId(0), &FIXTURE.stripes[0], 0);
    let mut absent = chunk.id;
    absent.copy.0 += 1;

    let delete = async {
        let fence = peers.raise_fence(node, volume).await?;
        peers.delete_fenced(node, volume, absent, fence).await?;
        peers.delete(node, volume, absent).await
    };
    let successes = [
        peers.status(node).await.is_ok(),
        peers.list(node, volume, None).await.is_ok(),
        peers.check(node, volume, &[(chunk, 2)]).await.is_ok(),
        peers.digest(node, volume, chunk, 2).await.is_ok(),
        peers.inspect(node, volume, chunk, 0..3, true).await.is_ok(),
        peers.sync_name(node, volume, chunk.id).await.is_ok(),
        delete.await.is_ok(),
        peers.reach(node, &[peer(1)]).await.is_ok(),
    ];
    !successes.contains(&false)
}

async fn upload(cluster: &Cluster) -> Result<(), DataError> {
    let bytes = [7; 5000];
    let mut writer = cluster.gateway().write(bytes.len() as u64).await?;
    writer.write(&bytes).await?;
    writer.finish().await.map(drop)
}

async fn rejoin(cluster: &Cluster) -> bool {
    let name = NODES[0];
    let config = NodeConfig {
        name: name.into(),
        location: Location::rack(name),
        address: "elsewhere".into(),
        disks: vec![(name.into(), Arc::new(cluster.disks[0].clone()))],
    };
    cluster.network.unplug(name);
    let joined = join(&cluster.store.catalog(), cluster.network.peers(), &config).await;
    let Ok(service) = joined else { return false };
    tokio::spawn(service.serve(cluster.network.listen(&config.address)));
    true
}

/// Runs a coordinator for long enough that each of its frequent tasks has several turns.
async fn run_job(cluster: &Cluster, kind: JobKind) -> bool {
    let Ok(control) = cluster.coordinator().await else {
        return false;
    };
    let drained = (kind == JobKind::Drain).then(|| NODES[0].into());
    let spec = JobSpec {
        kind,
        nodes: drained.into_iter().collect(),
        recode: kind == JobKind::Compact,
        ..JobSpec::default()
    };
    let administer = async {
        control.put_key("key", KeySpec::default()).await?;
        control.submit("job", spec).await?;
        sleep(Duration::from_secs(5)).await;
        control.status().await?;
        control.lost().await?;
        control.keys().await?;
        Ok::<_, ControlError>(control.jobs())
    };
    tokio::select! {
        biased;
        outcome = administer => outcome.is_ok(),
        _ = control.run() => false,
    }
}

async fn send_all(cluster: &Cluster, requests: Vec<Request>) -> bool {
    let client = Client::start(cluster);
    let mut all_succeeded = true;
    for request in requests {
        all_succeeded &= client.send(&request).await.is_success();
    }
    all_succeeded
}

fn s3_reads() -> Vec<Request> {
    let get = |target: &str| Request::new("GET", target);
    vec![
        get("/"),
        get("/bucket?list-type=2"),
        get("/bucket?lifecycle="),
        get("/bucket?uploads="),
        get("/bucket/whole").header("origin", "http://site"),
        get("/bucket/parts").header("range", "bytes=2000-4000"),
        get("/bucket/parts?partNumber=2").header("x-amz-checksum-mode", "ENABLED"),
        get("/bucket/parts?attributes=").header("x-amz-object-attributes", "ObjectParts"),
        get(&format!("/bucket/upload?uploadId={UPLOAD}")),
    ]
}

fn s3_writes() -> Vec<Request> {
    let part = format!("<Part><PartNumber>1</PartNumber><ETag>{}</ETag></Part>", "0".repeat(32));
    let parts = format!("<CompleteMultipartUpload>{part}</CompleteMultipartUpload>");
    vec![
        Request::new("POST", &format!("/bucket/upload?uploadId={UPLOAD}")).body(parts),
        Request::new("PUT", "/bucket/whole").header("x-amz-copy-source", "bucket/parts"),
        Request::new("DELETE", "/bucket/parts"),
    ]
}
