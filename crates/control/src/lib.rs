//! The coordinator: it watches nodes, decides what is lost, and runs the jobs that repair it.
//!
//! The operator, `reweave dev` and `reweave coordinator` all host this one [`Control`]. It has no Kubernetes types,
//! and reads and writes go on without it.
//!
//! A folder imports only from those below it. Each part's struct lists the other parts that it uses.
//!
//! | Folder | Job |
//! | --- | --- |
//! | [`admin`] | The HTTP API and its page, as a client of [`Control`] |
//! | [`upkeep`] | Keeps an etcd under its quota, beside [`Control`] |
//! | `control` | [`Control`]: it wires the parts together, and runs each one's task |
//! | `manage` | What an administrator asks for: status, keys, issuers, buckets, master keys, drains |
//! | `usage` | Counts what each bucket holds, and tells gateways that have a quota to keep |
//! | `relocation` | Moves the catalogue to another store |
//! | `rewind` | Makes a bucket's earlier versions current again |
//! | `job` | The queue and its runner. Repair, drain, rebalance, scrub and compaction |
//! | `reclaim` | Gives space back: lifecycle rules, garbage, live bytes, dead files, leftovers |
//! | [`archive`] | The catalogue's copy on the volumes, and recovery from it |
//! | [`backup`] | Backups of the catalogue, and restores |
//! | `integrity` | Compares the disks with the catalogue: damage, old copies, lost objects |
//! | `state` | What the coordinator knows: members, their health, stripes, bad blocks |
//!
//! The files beside this one serve them all: errors, the policy, metrics, work that keeps failing, the term under
//! which the coordinator commits, and the filling of a catalogue with an earlier state.

pub mod admin;
pub mod archive;
pub mod backup;
mod control;
mod error;
mod failures;
mod integrity;
mod job;
mod manage;
mod metrics;
mod policy;
mod reclaim;
mod refill;
mod relocation;
mod rewind;
mod state;
mod term;
pub mod upkeep;
mod usage;

pub use control::Control;
pub use error::ControlError;
pub use failures::Stalled;
pub use integrity::{Lost, LostObject};
pub use job::{DetailedJob, Job, JobKind, JobSpec, LinkBytes, Phase, Report};
pub use manage::{
    BucketSettings, ClusterHealth, DiskReport, FailedCall, FormatStatus, IssuerInfo, IssuerSpec, KeyInfo, KeyRequest,
    KeySpec, KeyStatus, ListedKey, MasterKeyUse, NodeReport, NodeState, OldPair, Overview, Reach, Rewrapped, Slow,
    Status, StripeCounts, establish, establish_in,
};
pub use policy::Policy;
pub use reclaim::{Freed, Leftover, LeftoverTotal, Leftovers};
pub use relocation::MoveStatus;
pub use rewind::{Rewind, RewindSpec, Tally};
pub use state::Held;
pub use usage::BucketUsage;
