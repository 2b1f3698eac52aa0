//! What every operation is handed, and how it finds the object or upload that its request names.

use std::sync::Arc;

use reweave_catalog::{
    Catalog, Found,
    records::{Bucket, StoredObject, Upload},
};
use reweave_datapath::Gateway;
use s3s::{S3Error, S3Result, s3_error};

use crate::{
    access::Keys, admission::Admission, error::OrS3, horizon::Horizon, metrics::Metrics, recent::Recent, turns::Turns,
};

#[derive(Clone)]
pub(crate) struct Ops {
    pub(crate) admission: Arc<Admission>,
    pub(crate) buckets: Arc<Recent<Bucket>>,
    pub(crate) catalog: Catalog,
    pub(crate) gateway: Gateway,
    pub(crate) horizon: Arc<Horizon>,
    pub(crate) keys: Keys,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) turns: Turns,
}

impl Ops {
    pub(super) async fn object(&self, bucket: &Bucket, key: &str) -> S3Result<Found<StoredObject>> {
        self.object_if_any(bucket, key).await?.ok_or_else(no_such_key)
    }

    pub(super) async fn object_if_any(&self, bucket: &Bucket, key: &str) -> S3Result<Option<Found<StoredObject>>> {
        self.catalog.get(&(bucket.id, key.into())).await.s3()
    }

    pub(super) async fn upload(&self, bucket: &Bucket, key: &str, id: &str) -> S3Result<Found<Upload>> {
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
