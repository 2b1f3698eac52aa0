//! Commands that talk to a running cluster's admin API.

pub(crate) mod bucket;
pub(crate) mod catalog;
pub(crate) mod client;
pub(crate) mod doctor;
pub(crate) mod encryption;
pub(crate) mod issuer;
pub(crate) mod job;
pub(crate) mod key;
mod kubernetes;
pub(crate) mod leftovers;
pub(crate) mod lost;
pub(crate) mod node;
mod recover;
mod relocate;
mod rewind;
pub(crate) mod status;
pub(crate) mod target;
