//! The Kubernetes objects that a cluster is made of.
//!
//! A pod's revision is a hash of its manifest, in which an empty list and an absent one differ. Any change to a
//! manifest therefore restarts users' pods, and `tests/manifests.rs` shows each.

pub(super) mod agent;
pub(super) mod catalog;
pub(super) mod metadata;
pub(super) mod objects;
pub(super) mod pod;
pub(super) mod services;
