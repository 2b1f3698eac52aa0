//! The custom resources. Their doc comments become `kubectl explain` and the reference page.
// Clippy takes the printer columns of one type for duplicates.
#![allow(clippy::duplicated_attributes)]

mod access;
pub(crate) mod bucket;
mod cluster;
mod common;
#[cfg(test)]
mod generate;
mod repair;

pub(crate) use access::{AccessKey, AccessKeyStatus, Right};
pub(crate) use bucket::{Bucket, BucketStatus};
pub(crate) use cluster::{
    ClusterStatus, Level, PodName, PodOptions, Pool, PublicAccess, ServiceType, Storage, StorageCluster,
    StorageClusterSpec,
};
pub(crate) use common::{DeletionPolicy, Reported, Status};
pub(crate) use repair::{RepairJob, RepairJobSpec, RepairJobStatus};
