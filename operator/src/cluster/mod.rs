//! StorageClusters. `reconcile` observes one, has `planner` make a plan, takes its steps and reports.

mod agents;
mod authority;
mod catalog;
mod deletion;
mod disks;
mod manifest;
mod observed;
mod plan;
mod planner;
mod pods;
mod reconcile;
mod recovery;
mod roster;
mod secrets;
mod status;
mod tenancy;
#[cfg(test)]
mod tests;
mod turn;
mod validate;

pub(crate) use reconcile::{POD_LABEL, owner, reconcile};
