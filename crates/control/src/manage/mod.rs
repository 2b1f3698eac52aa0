//! What an administrator asks of the cluster, through the admin API or the operator: its settings, its format, its
//! status, keys, issuers, buckets, master keys, and the leaving of nodes and disks.

pub(crate) mod buckets;
mod cluster;
mod disks;
mod format;
mod gauges;
pub(crate) mod issuers;
mod key_model;
mod keys;
mod master_keys;
mod nodes;
mod programs;
pub(crate) mod reach;
mod reporter;
mod sealing;
mod status;

pub use buckets::BucketSettings;
pub use cluster::{establish, establish_in};
pub(crate) use cluster::{require_second_format, set_rules};
pub(crate) use disks::DiskKeeper;
pub use disks::DiskReport;
pub(crate) use format::FormatRaiser;
pub use format::FormatStatus;
pub(crate) use gauges::Gauges;
pub use issuers::{IssuerInfo, IssuerSpec};
pub use key_model::{KeyInfo, KeyRequest, KeySpec, ListedKey, OldPair};
pub(crate) use keys::Keys;
pub(crate) use master_keys::Rewrapper;
pub use master_keys::{MasterKeyUse, Rewrapped};
pub(crate) use nodes::Nodes;
pub(crate) use programs::Programs;
pub use reach::{FailedCall, Reach};
pub(crate) use reporter::Reporter;
pub use sealing::KeyStatus;
pub(crate) use sealing::Sealer;
pub use status::{ClusterHealth, NodeReport, NodeState, Overview, Slow, Status, StripeCounts};
