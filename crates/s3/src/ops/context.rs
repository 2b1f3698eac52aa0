//! What every operation is handed, and how it finds the bucket, object or upload that its request names.

use std::sync::Arc;

use reweave_catalog::{
    Catalog, Found,
    records::{Bucket, Object, Right, Upload},
};
use reweave_datapath::Gateway;
use s3s::{S3Error, S3Result, auth::Credentials, s3_error};

use crate::{access::Keys, admission::Admission, error::OrS3, metrics::Metrics};

#[derive(Clone)]
pub(crate) struct Ops {
    pub(crate) admission: Arc<Admission>,
    pub(crate) catalog: Catalog,
    pub(crate) gateway: Gateway,
    pub(crate) keys: Keys,
    pub(crate) metrics: Arc<Metrics>,
}

impl Ops {
    /// The bucket, if the caller has `right` in it.
    pub(super) async fn bucket(
        &self,
        credentials: &Option<Credentials>,
        name: &str,
        right: Right,
    ) -> S3Result<Found<Bucket>> {
        let (caller, bucket) = tokio::join!(self.keys.caller(credentials.as_ref()), self.find_bucket(name));
        let caller = caller?;
        let bucket = bucket?;
        if caller.right(&bucket) < Some(right) {
            return Err(lacks_right(right));
        }
        Ok(bucket)
    }

    /// The bucket, if the caller may write to it and the catalogue has room for more.
    pub(super) async fn bucket_to_fill(
        &self,
        credentials: &Option<Credentials>,
        name: &str,
    ) -> S3Result<Found<Bucket>> {
        let bucket = self.bucket(credentials, name, Right::Write).await?;
        self.admission.check()?;
        Ok(bucket)
    }

    /// This checks no right.
    pub(super) async fn find_bucket(&self, name: &str) -> S3Result<Found<Bucket>> {
        let bucket = self.catalog.get(&name.into()).await.s3()?;
        bucket.ok_or_else(|| s3_error!(NoSuchBucket, "The bucket does not exist."))
    }

    pub(super) async fn object(&self, bucket: &Bucket, key: &str) -> S3Result<Found<Object>> {
        self.object_if_any(bucket, key).await?.ok_or_else(no_such_key)
    }

    pub(super) async fn object_if_any(&self, bucket: &Bucket, key: &str) -> S3Result<Option<Found<Object>>> {
        self.catalog.get(&(bucket.id, key.into())).await.s3()
    }

    pub(super) async fn upload(&self, bucket: &Bucket, key: &str, id: &str) -> S3Result<Found<Upload>> {
        let id = id.parse().map_err(|_| no_such_upload())?;
        let upload = self.catalog.get(&(bucket.id, key.into(), id)).await.s3()?;
        upload.ok_or_else(no_such_upload)
    }
}

fn lacks_right(right: Right) -> S3Error {
    let right = match right {
        Right::Read => "read",
        Right::Write => "write",
        Right::Owner => "owner",
    };
    s3_error!(AccessDenied, "This key does not have the {right} right in this bucket.")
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
