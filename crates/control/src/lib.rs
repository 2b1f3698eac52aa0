//! The control loop: it watches nodes, decides what is lost, and runs jobs that mend it.
//!
//! The operator, `reweave dev` and `reweave coordinator` all host this one [`Control`]. It has no Kubernetes types,
//! and reads and writes go on without it.

pub mod admin;
mod adopt;
pub mod backup;
mod buckets;
mod census;
mod collect;
mod control;
mod damage;
mod expire;
mod health;
mod inventory;
mod job;
mod keys;
mod ledger;
mod losses;
mod metrics;
mod nodes;
mod reap;
mod setbacks;
mod status;

pub use control::{Control, ControlError, Policy, establish};
pub use job::{Job, JobKind, JobSpec, LinkBytes, Phase, Report};
pub use keys::{KeyInfo, KeySpec};
pub use losses::{Lost, LostObject};
pub use setbacks::Stalled;
pub use status::{ClusterHealth, NodeReport, NodeState, Overview, Status, StripeCounts};
