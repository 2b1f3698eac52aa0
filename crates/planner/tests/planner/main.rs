#![allow(clippy::unwrap_used)]

mod level;
mod optimum;
mod papers;
mod rebuild;
mod symbols;

use reweave_codes::Code;
use reweave_placement::{NodeId, Placement, Placer, Shape, Topology};
use reweave_planner::{Damaged, Method, Site, Traffic, plan};

/// A layout of stripes, and the nodes that it lost.
struct Case {
    code: Code,
    topology: Topology,
    failed: Vec<NodeId>,
    damaged: Vec<Damaged>,
}

impl Case {
    fn new(
        code: &str,
        racks: &[usize],
        placement: Placement,
        stripes: std::ops::Range<u64>,
        failed: &[usize],
    ) -> Option<Self> {
        let (code, topology): (Code, _) = (code.parse().unwrap(), Topology::of_racks(racks));
        let shape = Shape {
            chunks: code.chunks(),
            data: code.data_chunks(),
            tolerance: code.tolerance(),
            tolerate: 1,
            local_groups: code.local_groups(),
        };
        let mut placer = Placer::new(topology.clone(), shape, placement).ok()?;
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

    fn site(&self) -> Site<'_> {
        Site::new(&self.topology, &self.failed)
    }

    fn traffic(&self, method: Method, site: &Site) -> Traffic {
        let plans = plan(method, site, &self.damaged, 1).unwrap().plans;
        Traffic::of(
            &self.topology,
            plans
                .iter()
                .flat_map(|plan| plan.transfers(&self.code, &plan.weave(&self.code).unwrap())),
        )
    }

    fn lost(&self) -> f64 {
        self.damaged.iter().map(|stripe| stripe.rebuild.len()).sum::<usize>() as f64
    }
}
