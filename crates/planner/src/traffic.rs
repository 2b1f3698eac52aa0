//! What transfers put on the links between failure domains, racks and zones.

use reweave_placement::{FailureDomain, Topology};

use crate::plan::Transfer;

/// The load on each failure domain's uplink, out of it and into it.
#[derive(Clone, Debug, PartialEq)]
pub struct Traffic {
    pub up: Vec<f64>,
    pub down: Vec<f64>,
}

impl Traffic {
    pub fn of(topology: &Topology, transfers: impl IntoIterator<Item = Transfer>) -> Self {
        let none = vec![0.0; topology.domains().len()];
        let mut traffic = Self {
            up: none.clone(),
            down: none,
        };
        for Transfer { from, to, size } in transfers {
            let from = topology.domain_of(from);
            let to = topology.domain_of(to);
            if from != to {
                traffic.up[from.0] += size;
                traffic.down[to.0] += size;
            }
        }
        traffic
    }

    pub fn total(&self) -> f64 {
        self.up.iter().sum()
    }

    pub fn busiest(&self) -> f64 {
        self.up.iter().chain(&self.down).copied().fold(0.0, f64::max)
    }

    /// The busiest link over the mean of all links, or 1 if nothing crosses.
    pub fn balance(&self) -> f64 {
        if self.total() > 0.0 {
            self.busiest() * self.up.len() as f64 / self.total()
        } else {
            1.0
        }
    }
}

/// The chunks that leave a rack or a failure domain, and those of them that leave a zone.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Crossings {
    pub racks: f64,
    pub zones: f64,
}

impl Crossings {
    pub fn of(topology: &Topology, transfers: impl IntoIterator<Item = Transfer>) -> Self {
        let mut crossings = Self::default();
        for Transfer { from, to, size } in transfers {
            if topology.crosses_uplink(from, to) {
                crossings.racks += size;
            }
            if !topology.shares(FailureDomain::Zone, from, to) {
                crossings.zones += size;
            }
        }
        crossings
    }
}
