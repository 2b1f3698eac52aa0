//! What an administrator asks of the cluster, through the admin API or the operator: its settings, its status, keys,
//! buckets, and the leaving of nodes.

pub(crate) mod buckets;
mod cluster;
mod gauges;
mod keys;
mod nodes;
mod reporter;
mod status;

pub use cluster::establish;
pub(crate) use gauges::Gauges;
pub(crate) use keys::Keys;
pub use keys::{KeyInfo, KeySpec};
pub(crate) use nodes::Nodes;
pub(crate) use reporter::Reporter;
pub use status::{ClusterHealth, NodeReport, NodeState, Overview, Status, StripeCounts};
