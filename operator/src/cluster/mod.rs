//! StorageClusters. `reconcile` observes one, has `planner` make a plan, takes its steps and reports.

mod agents;
mod authority;
mod catalog;
mod claims;
mod deletion;
mod disk_status;
mod disks;
mod disruption;
mod emptying;
mod manifest;
mod mounts;
mod observed;
mod own_disks;
mod plan;
mod planner;
mod pods;
mod reconcile;
mod recovery;
mod retention;
mod rollout;
mod roster;
mod secrets;
mod serving;
mod status;
mod tenancy;
#[cfg(test)]
mod tests;
mod turn;
mod validate;
mod volumes;

pub(crate) use deletion::FINALIZER;
pub(crate) use reconcile::{POD_LABEL, owner, reconcile};
pub(crate) use secrets::text as secret_text;
pub(crate) use serving::can_have_name;
