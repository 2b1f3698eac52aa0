//! A job, with the counts that its report has no fields for.

use std::ops::{Deref, DerefMut};

use reweave_placement::{FailureDomain, NodeId, Topology};
use reweave_planner::Method;
use serde::{Deserialize, Serialize};

use super::{model::Job, resource::domain_name};

/// In JSON these fields stand beside the report's.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct DetailedJob {
    #[serde(flatten)]
    pub job: Job,
    /// Those of the cross-rack bytes that left a zone.
    #[serde(default)]
    pub cross_zone_bytes: u64,
    /// The chunks that `auto` planned, because the job's method could not.
    #[serde(default)]
    pub chunks_by_auto: u64,
}

impl DetailedJob {
    /// Whether its counts are such as a job can reach.
    pub(super) fn is_plausible(&self) -> bool {
        self.report.is_plausible() && self.cross_zone_bytes.max(self.chunks_by_auto) < 1 << 60
    }

    pub(super) fn count_transfer(&mut self, topology: &Topology, from: NodeId, to: NodeId, bytes: u64) {
        if !topology.shares(FailureDomain::Zone, from, to) {
            self.cross_zone_bytes += bytes;
        }
        if topology.crosses_uplink(from, to) {
            self.report.cross_rack_bytes += bytes;
        }
        if topology.domain_of(from) != topology.domain_of(to) {
            let links = &mut self.report.racks;
            links.entry(domain_name(topology, from).into()).or_default().up += bytes;
            links.entry(domain_name(topology, to).into()).or_default().down += bytes;
        }
    }

    /// What it has to say once it has succeeded. `usual` is the cluster's method.
    pub(super) fn remark(&self, usual: Method) -> String {
        if self.chunks_by_auto == 0 {
            return String::new();
        }
        let method = self.spec.method.unwrap_or(usual);
        format!(
            "Method {method} could not plan {} of the chunks, so auto did.",
            self.chunks_by_auto
        )
    }
}

impl From<Job> for DetailedJob {
    fn from(job: Job) -> Self {
        Self {
            job,
            cross_zone_bytes: 0,
            chunks_by_auto: 0,
        }
    }
}

impl Deref for DetailedJob {
    type Target = Job;

    fn deref(&self) -> &Job {
        &self.job
    }
}

impl DerefMut for DetailedJob {
    fn deref_mut(&mut self) -> &mut Job {
        &mut self.job
    }
}
