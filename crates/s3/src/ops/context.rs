//! What every operation is handed, and how it finds the upload that its request names.

use std::sync::Arc;

use reweave_catalog::{
    Catalog, Found,
    records::{StoredBucket, StoredUpload},
};
use reweave_datapath::Gateway;
use s3s::{S3Error, S3Result, s3_error};

use crate::{
    access::Keys, admission::Admission, error::OrS3, horizon::Horizon, metrics::Metrics, recent::Recent, turns::Turns,
};

#[derive(Clone)]
pub(crate) struct Ops {
    pub(crate) admission: Arc<Admission>,
    pub(crate) buckets: Arc<Recent<StoredBucket>>,
    pub(crate) catalog: Catalog,
    pub(crate) gateway: Gateway,
    pub(crate) horizon: Arc<Horizon>,
    pub(crate) keys: Keys,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) turns: Turns,
}

impl Ops {
    pub(super) async fn upload(&self, bucket: &StoredBucket, key: &str, id: &str) -> S3Result<Found<StoredUpload>> {
        let id = id.parse().map_err(|_| no_such_upload())?;
        let upload = self.catalog.get(&(bucket.id, key.into(), id)).await.s3()?;
        upload.ok_or_else(no_such_upload)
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
