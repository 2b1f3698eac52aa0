//! What the resources share: patterns for their fields, the deletion policy, and conditions.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub(super) const PERIOD: &str = r"^(0|([0-9]+(ms|s|m|h|d))+)$";
pub(super) const RATE: &str = r"^[0-9]+(\.[0-9]+)? ?([kKMGT]i?)?(bit|bit/s|bps|B|B/s)$";
pub(super) const SIZE: &str = r"^[0-9]+(\.[0-9]+)?([kMGTP]|[KMGTP]i)?$";
pub(super) const LABEL: &str = r"^[a-z0-9]([-a-z0-9]*[a-z0-9])?$";
pub(super) const NAME: &str = r"^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$";
pub(super) const KEY_NAME: &str = r"^[A-Za-z0-9][-A-Za-z0-9._]{0,62}$";

// An API server cannot bound the cost of comparing optionals, and so refuses the shorter `self.?a == oldSelf.?a`.
pub(super) const SAME_CLUSTER: &str = "self.cluster == oldSelf.cluster && has(self.clusterNamespace) == has(oldSelf.clusterNamespace) \
    && (!has(self.clusterNamespace) || self.clusterNamespace == oldSelf.clusterNamespace)";

pub(super) fn methods() -> [&'static str; 10] {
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
