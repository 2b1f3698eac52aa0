//! Runs the control loop of each StorageCluster, and serves its admin API.

mod admin;
mod control_loop;
mod hosts;
mod moving;
mod quorum;
mod recovery;

pub(crate) use admin::router;
pub(crate) use control_loop::{Host, Keys};
pub(crate) use hosts::Hosts;
pub(crate) use quorum::Quorum;
#[cfg(test)]
pub(crate) use recovery::LastChange;
pub(crate) use recovery::Vacancy;
