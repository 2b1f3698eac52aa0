//! A layout of stripes, and the nodes that it lost.

use std::ops::Range;

use reweave_codes::Code;
use reweave_placement::{NodeId, Placement, Placer, Topology};
use reweave_planner::{Crossings, Damaged, Method, Plan, Site, Traffic, Transfer, plan};

pub(crate) struct Case {
    pub(crate) code: Code,
    pub(crate) topology: Topology,
    pub(crate) failed: Vec<NodeId>,
    pub(crate) damaged: Vec<Damaged>,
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
        Self::on(Topology::of_racks(racks), code, placement, stripes, failed)
    }

    pub(crate) fn on(
        topology: Topology,
        code: &str,
        placement: Placement,
        stripes: Range<u64>,
        failed: &[usize],
    ) -> Option<Self> {
        let code: Code = code.parse().unwrap();
        let placer = Placer::for_code(topology.clone(), &code, 1, placement).ok()?;
        Some(Self::dealt_by(placer, code, stripes, failed))
    }

    pub(crate) fn dealt_by(mut placer: Placer, code: Code, stripes: Range<u64>, failed: &[usize]) -> Self {
        let topology = placer.topology().clone();
        let failed: Vec<NodeId> = failed.iter().copied().map(NodeId).collect();
        let all = stripes.map(|ordinal| Damaged::without(&code, &placer.place(ordinal), &failed));
        let damaged = all.filter(|stripe| !stripe.rebuild.is_empty()).collect();
        Self {
            code,
            topology,
            failed,
            damaged,
        }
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

    /// For each chunk that is rebuilt.
    pub(crate) fn crossings(&self, method: Method) -> (f64, f64) {
        let plans = plan(method, &self.site(), &self.damaged, 1).unwrap().plans;
        let crossings = Crossings::of(&self.topology, plans.iter().flat_map(|plan| self.transfers(plan)));
        let rebuilt = plans.iter().map(|plan| plan.stores.len()).sum::<usize>() as f64;
        assert_eq!(rebuilt, self.lost(), "{method}");
        (crossings.zones / rebuilt, crossings.racks / rebuilt)
    }

    /// The chunks to rebuild.
    pub(crate) fn lost(&self) -> f64 {
        self.damaged.iter().map(|stripe| stripe.rebuild.len()).sum::<usize>() as f64
    }
}
