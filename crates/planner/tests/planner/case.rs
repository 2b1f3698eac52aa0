//! A layout of stripes, and the nodes that it lost.

use std::ops::Range;

use reweave_codes::Code;
use reweave_placement::{NodeId, Placement, Placer, Shape, Topology};
use reweave_planner::{Damaged, Method, Plan, Site, Traffic, Transfer, plan};

pub(crate) struct Case {
    pub(crate) code: Code,
    pub(crate) topology: Topology,
    pub(crate) failed: Vec<NodeId>,
    pub(crate) damaged: Vec<Damaged>,
}

/// For stripes that must survive the loss of one rack.
pub(crate) fn shape_of(code: &Code) -> Shape {
    Shape {
        chunks: code.chunks(),
        data: code.data_chunks(),
        tolerance: code.tolerance(),
        tolerate: 1,
        local_groups: code.local_groups(),
    }
}

impl Case {
    /// `None` if the racks cannot hold the code.
    pub(crate) fn new(
        code: &str,
        racks: &[usize],
        placement: Placement,
        stripes: Range<u64>,
        failed: &[usize],
    ) -> Option<Self> {
        let code: Code = code.parse().unwrap();
        let topology = Topology::of_racks(racks);
        let mut placer = Placer::new(topology.clone(), shape_of(&code), placement).ok()?;
        let failed: Vec<NodeId> = failed.iter().copied().map(NodeId).collect();
        let all = stripes.map(|ordinal| Damaged::without(&code, &placer.place(ordinal), &failed));
        let damaged = all.filter(|stripe| !stripe.rebuild.is_empty()).collect();
        Some(Self {
            code,
            topology,
            failed,
            damaged,
        })
    }

    pub(crate) fn site(&self) -> Site<'_> {
        Site::new(&self.topology, &self.failed)
    }

    pub(crate) fn transfers(&self, plan: &Plan) -> Vec<Transfer> {
        plan.transfers(&self.code, &plan.weave(&self.code).unwrap())
    }

    pub(crate) fn traffic(&self, method: Method, site: &Site) -> Traffic {
        let plans = plan(method, site, &self.damaged, 1).unwrap().plans;
        Traffic::of(&self.topology, plans.iter().flat_map(|plan| self.transfers(plan)))
    }

    /// The chunks to rebuild.
    pub(crate) fn lost(&self) -> f64 {
        self.damaged.iter().map(|stripe| stripe.rebuild.len()).sum::<usize>() as f64
    }
}
