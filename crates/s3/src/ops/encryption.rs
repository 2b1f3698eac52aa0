//! A bucket's default encryption.

use reweave_catalog::records::{MasterKey, StoredBucket};
use s3s::{S3Request, S3Result, dto::*, s3_error};

use super::{
    commit,
    context::Ops,
    reply::{Reply, reply},
    sse,
};
use crate::{access::Ask, error::from_key};

fn from_xml(configuration: ServerSideEncryptionConfiguration) -> S3Result<MasterKey> {
    let malformed = || {
        s3_error!(
            MalformedXML,
            "Give one Rule, with an SSEAlgorithm of AES256 or aws:kms."
        )
    };
    let [rule] = &configuration.rules[..] else {
        return Err(malformed());
    };
    if rule.bucket_key_enabled == Some(true) {
        return Err(s3_error!(NotImplemented, "Bucket keys are not supported."));
    }
    let default = rule
        .apply_server_side_encryption_by_default
        .as_ref()
        .ok_or_else(malformed)?;
    let name = default.kms_master_key_id.as_deref().filter(|name| !name.is_empty());
    match (default.sse_algorithm.as_str(), name) {
        (sse::AES256, None) => Ok(MasterKey::Default),
        (sse::KMS, name) => sse::named_key(name.unwrap_or(MasterKey::Default.name())),
        (sse::AES256, Some(_)) => Err(s3_error!(InvalidArgument, "A KMSMasterKeyID goes only with aws:kms.")),
        _ => Err(malformed()),
    }
}

async fn set(ops: &Ops, ask: Ask, key: Option<MasterKey>) -> S3Result<()> {
    let permit = ops.bucket(ask).await?;
    // A key that is missing would fail every upload from here on.
    if let Some(key) = &key {
        ops.master_keys.current_version(key).await.map_err(from_key)?;
    }
    commit::change_permitted(ops, &permit, |bucket| {
        bucket.default_encryption = key.clone();
        Ok(())
    })
    .await?;
    tokio::time::sleep(StoredBucket::ENCRYPTION_LEASE).await;
    Ok(())
}

pub(super) async fn put(
    ops: &Ops,
    ask: Ask,
    request: S3Request<PutBucketEncryptionInput>,
) -> Reply<PutBucketEncryptionOutput> {
    let key = from_xml(request.input.server_side_encryption_configuration)?;
    set(ops, ask, Some(key)).await?;
    reply(PutBucketEncryptionOutput::default())
}

pub(super) async fn delete(
    ops: &Ops,
    ask: Ask,
    _: S3Request<DeleteBucketEncryptionInput>,
) -> Reply<DeleteBucketEncryptionOutput> {
    set(ops, ask, None).await?;
    reply(DeleteBucketEncryptionOutput::default())
}

/// A bucket with none of its own shows the cluster's.
pub(super) async fn get(
    ops: &Ops,
    ask: Ask,
    _: S3Request<GetBucketEncryptionInput>,
) -> Reply<GetBucketEncryptionOutput> {
    let bucket = ops.bucket(ask).await?;
    let Some(key) = ops.default_key(&bucket).await? else {
        return Err(s3_error!(
            ServerSideEncryptionConfigurationNotFoundError,
            "The bucket has no default encryption."
        ));
    };
    let (algorithm, name) = sse::shown(&key);
    let rule = ServerSideEncryptionRule {
        apply_server_side_encryption_by_default: Some(ServerSideEncryptionByDefault {
            kms_master_key_id: name.map(String::from),
            sse_algorithm: ServerSideEncryption::from_static(algorithm),
        }),
        bucket_key_enabled: Some(false),
    };
    reply(GetBucketEncryptionOutput {
        server_side_encryption_configuration: Some(ServerSideEncryptionConfiguration { rules: vec![rule] }),
    })
}
