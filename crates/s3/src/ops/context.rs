//! What every operation is handed, and how it finds the upload that its request names.

use std::sync::Arc;

use reweave_catalog::{
    Catalog, Found,
    records::{StoredBucket, StoredUpload},
};
use reweave_datapath::Gateway;
use reweave_encryption::MasterKeys;
use s3s::{S3Error, S3Result, s3_error};

use crate::{
    access::Keys, admission::Admission, error::OrS3, horizon::Horizon, metrics::Metrics, quota::Quotas, recent::Recent,
    turns::Turns,
};

pub(super) const MAX_PARTS: u16 = 10_000;

#[derive(Clone)]
pub(crate) struct Ops {
    pub(crate) admission: Arc<Admission>,
    pub(crate) buckets: Arc<Recent<StoredBucket>>,
    pub(crate) catalog: Catalog,
    pub(crate) gateway: Gateway,
    pub(crate) horizon: Arc<Horizon>,
    pub(crate) keys: Keys,
    pub(crate) master_keys: MasterKeys,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) quotas: Arc<Quotas>,
    pub(crate) turns: Turns,
}

impl Ops {
    pub(super) async fn upload(&self, bucket: &StoredBucket, key: &str, id: &str) -> S3Result<Found<StoredUpload>> {
        let id = id.parse().map_err(|_| no_such_upload())?;
        let upload = self.catalog.get(&(bucket.id, key.into(), id)).await.s3()?;
        upload.ok_or_else(no_such_upload)
    }

    /// `what` names a feature that older members could not read.
    pub(super) async fn require_second_format(&self, what: &str) -> S3Result<()> {
        if !self.gateway.stores_second_version().await.s3()? {
            return Err(s3_error!(
                NotImplemented,
                "{what} needs the cluster to be in format 2. Finish its upgrade."
            ));
        }
        Ok(())
    }
}

pub(super) fn no_such_key() -> S3Error {
    s3_error!(NoSuchKey, "The key does not exist.")
}

pub(super) fn no_such_upload() -> S3Error {
    s3_error!(
        NoSuchUpload,
        "The upload does not exist. It may have been completed or aborted."
    )
}
