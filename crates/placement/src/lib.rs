//! Where a stripe's chunks go: the topology of nodes and failure domains, and the rules that deal stripes over it.
//!
//! Everything here is a pure function of its arguments, so every gateway deals stripe `n` the same way.

mod capacity;
mod d3;
mod error;
mod even;
mod labels;
mod location;
mod orthogonal;
mod placer;
mod random;
mod rooms;
mod shape;
mod stand_in;
mod survival;
mod topology;
mod wide;
mod within;

pub use capacity::Usable;
pub use d3::spare_domain;
pub use error::{PlacementError, Unplaceable};
pub use labels::{LabelKeys, RACK_LABEL, ZONE_LABEL};
pub use location::{FailureDomain, Location, Member};
pub use placer::{Placement, Placer};
pub use shape::Shape;
pub use survival::Survival;
pub use topology::{Domain, DomainId, NodeId, Topology};
