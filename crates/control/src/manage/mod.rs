//! What an administrator asks of the cluster, through the admin API or the operator: its settings, its format, its
//! status, keys, buckets, and the leaving of nodes.

pub(crate) mod buckets;
mod cluster;
mod format;
mod gauges;
mod keys;
mod nodes;
mod programs;
mod reporter;
mod sealing;
mod status;

pub use buckets::BucketSettings;
pub use cluster::{establish, establish_in};
pub(crate) use format::FormatRaiser;
pub use format::FormatStatus;
pub(crate) use gauges::Gauges;
pub(crate) use keys::Keys;
pub use keys::{KeyInfo, KeySpec, ListedKey};
pub(crate) use nodes::Nodes;
pub(crate) use programs::Programs;
pub(crate) use reporter::Reporter;
pub use sealing::KeyStatus;
pub(crate) use sealing::Sealer;
pub use status::{ClusterHealth, NodeReport, NodeState, Overview, Slow, Status, StripeCounts};
