//! The RepairJob resource.

use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::common::{LABEL, RATE, Reported, Status, methods};

#[derive(CustomResource, Clone, Debug, Default, Serialize, Deserialize, KubeSchema)]
#[kube(
    group = "reweave.io",
    version = "v1alpha1",
    kind = "RepairJob",
    namespaced,
    category = "reweave"
)]
#[kube(
    status = "RepairJobStatus",
    doc = "Rebuilds lost chunks. Deleting it cancels it, and keeps what it has rebuilt."
)]
#[kube(printcolumn(name = "Cluster", type_ = "string", json_path = ".spec.cluster"))]
#[kube(printcolumn(name = "Phase", type_ = "string", json_path = ".status.phase"))]
#[kube(printcolumn(name = "Progress", type_ = "string", json_path = ".status.progress"))]
#[kube(printcolumn(name = "Speed", type_ = "string", json_path = ".status.speed"))]
#[kube(printcolumn(name = "Seconds-Left", type_ = "integer", json_path = ".status.secondsLeft"))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[x_kube(validation = Rule::new("self.cluster == oldSelf.cluster && self.nodes == oldSelf.nodes \
        && has(self.method) == has(oldSelf.method) && (!has(self.method) || self.method == oldSelf.method) \
        && has(self.to) == has(oldSelf.to) && (!has(self.to) || self.to == oldSelf.to) \
        && self.dryRun == oldSelf.dryRun")
    .message("only limit, suspend and ttlSecondsAfterFinished can change; apply another RepairJob"))]
#[serde(rename_all = "camelCase")]
pub(crate) struct RepairJobSpec {
    /// A StorageCluster in the same namespace.
    #[schemars(regex(pattern = LABEL), length(max = 30))]
    pub(crate) cluster: String,
    /// Rebuild what these nodes lost, or with none all that is lost.
    #[serde(default)]
    #[schemars(length(max = 1000), inner(length(min = 1, max = 260)))]
    pub(crate) nodes: Vec<String>,
    /// The cluster's, if not given.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(extend("enum" = methods()))]
    pub(crate) method: Option<String>,
    /// The node that takes every rebuilt chunk. They are spread, if not given.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 260))]
    pub(crate) to: Option<String>,
    /// The most to send over each uplink, each way, such as 150Mbit. A running job follows a change at once.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(regex(pattern = RATE))]
    pub(crate) limit: Option<String>,
    /// Report what would move, and move nothing.
    #[serde(default)]
    pub(crate) dry_run: bool,
    /// Stop until this is unset.
    #[serde(default)]
    pub(crate) suspend: bool,
    /// Delete this resource so long after it ends.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(max = 315_360_000))]
    pub(crate) ttl_seconds_after_finished: Option<u32>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct RepairJobStatus {
    /// Pending, Running, Suspended, Succeeded or Failed.
    pub(crate) phase: String,
    /// Its name in `reweave job list`.
    pub(crate) job: String,
    /// Bytes rebuilt of all, for people.
    pub(crate) progress: String,
    /// The throughput, for people.
    pub(crate) speed: String,
    /// Chunks rebuilt and committed.
    pub(crate) chunks: u64,
    /// Chunks still to rebuild.
    pub(crate) chunks_left: u64,
    /// Bytes rebuilt.
    pub(crate) bytes: u64,
    /// Bytes still to rebuild.
    pub(crate) bytes_left: u64,
    /// Bytes read from disks.
    pub(crate) read_bytes: u64,
    /// Bytes sent between racks or failure domains.
    pub(crate) cross_rack_bytes: u64,
    /// Those of them that were sent between zones.
    pub(crate) cross_zone_bytes: u64,
    /// Lately, or once the job has ended over all of it.
    pub(crate) bytes_per_second: u64,
    /// The busiest link over the mean of all links. 1 is even.
    pub(crate) balance: f64,
    /// An estimate.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) seconds_left: Option<u64>,
    #[serde(flatten)]
    pub(crate) reported: Reported,
}

impl Status for RepairJobStatus {
    fn reported(&self) -> &Reported {
        &self.reported
    }

    fn reported_mut(&mut self) -> &mut Reported {
        &mut self.reported
    }
}
