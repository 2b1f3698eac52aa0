//! The control loop: it watches nodes, decides what is lost, and runs jobs that mend it.
//!
//! The operator, `reweave dev` and `reweave coordinator` all host this one [`Control`]. It has no Kubernetes types,
//! and reads and writes go on without it.

pub mod admin;
pub mod backup;
mod control;
mod failures;
mod integrity;
mod job;
mod manage;
mod metrics;
mod reclaim;
mod state;

pub use control::{Control, ControlError, Policy, establish};
use failures as setbacks;
use integrity::{adopt, damage, inventory, losses};
pub use job::{Job, JobKind, JobSpec, LinkBytes, Phase, Report};
pub use keys::{KeyInfo, KeySpec};
pub use losses::{Lost, LostObject};
use manage::{keys, status};
use reclaim::{dead_files as reap, garbage as collect, lifecycle as expire, live_bytes as census};
pub use setbacks::Stalled;
use state::{health, stripes as ledger};
pub use status::{ClusterHealth, NodeReport, NodeState, Overview, Status, StripeCounts};
