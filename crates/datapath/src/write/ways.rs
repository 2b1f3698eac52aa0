//! Which of a new stripe's cells cross to other zones, and which are worked out there.

use reweave_catalog::records::{Format, Stripe};
use reweave_codes::ChunkSet;
use reweave_placement::FailureDomain;
use reweave_planner::{FanOut, plan_upload};

use crate::members::Members;

#[derive(Default)]
pub(super) struct Ways {
    pub(super) fan_outs: Vec<FanOut>,
    pub(super) crossing: ChunkSet,
}

impl Ways {
    /// For a writer on the node with this name, if there is one.
    pub(super) fn from(node: &str, members: &Members, stripe: &Stripe, may_fan_out: bool) -> Self {
        let topology = &members.topology;
        let Some(writer) = topology.find(node) else {
            return Self::default();
        };
        let nodes = members.view(stripe, |_, _| true).nodes;
        let is_remote = |&index: &usize| !topology.shares(FailureDomain::Zone, nodes[index], writer);
        let mut ways = Self {
            fan_outs: Vec::new(),
            crossing: stripe.code.all().iter().filter(is_remote).collect(),
        };

        // The nodes of the first format do not know the request.
        if may_fan_out && members.format >= Format::V2 {
            ways.fan_outs = plan_upload(topology, &stripe.code, &nodes, writer);
        }
        for fan_out in &ways.fan_outs {
            ways.crossing = ways.crossing - fan_out.derived;
        }
        ways
    }
}
