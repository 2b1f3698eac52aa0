//! The custom resources. Their doc comments become `kubectl explain` and the reference page.
// Clippy takes the printer columns of one type for duplicates.
#![allow(clippy::duplicated_attributes)]

mod access;
mod cluster;
#[cfg(test)]
mod generate;
mod repair;

pub(crate) use access::{AccessKey, AccessKeyStatus, Bucket, BucketStatus, Right};
pub(crate) use cluster::{ClusterStatus, Level, PodName, StorageCluster, StorageClusterSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
pub(crate) use repair::{RepairJob, RepairJobSpec, RepairJobStatus};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const PERIOD: &str = r"^(0|([0-9]+(ms|s|m|h|d))+)$";
const RATE: &str = r"^[0-9]+(\.[0-9]+)? ?([kKMGT]i?)?(bit|bit/s|bps|B|B/s)$";
const SIZE: &str = r"^[0-9]+(\.[0-9]+)?([kMGTP]|[KMGTP]i)?$";
const LABEL: &str = r"^[a-z0-9]([-a-z0-9]*[a-z0-9])?$";
const NAME: &str = r"^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$";

fn methods() -> [&'static str; 10] {
    reweave_planner::Method::ALL.map(reweave_planner::Method::name)
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) enum DeletionPolicy {
    #[default]
    Retain,
    Destroy,
}

// The part that every status has.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Reported {
    /// The generation of the spec that this status describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) observed_generation: Option<i64>,
    /// What holds and what does not, each with its cause.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub(crate) conditions: Vec<Condition>,
}

/// The status of any of the resources.
pub(crate) trait Status: Serialize {
    fn reported(&self) -> &Reported;
    fn reported_mut(&mut self) -> &mut Reported;
}
