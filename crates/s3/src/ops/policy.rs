//! A bucket's policy, and its public access block.

use http::StatusCode;
use reweave_catalog::{
    misnamed_key,
    records::{ClusterRules, PublicAccessBlock},
};
use reweave_policy::{AccessPolicy, Holder};
use s3s::{S3Request, dto::*, s3_error};

use super::{
    commit,
    context::Ops,
    reply::{Reply, reply},
};
use crate::{
    access::Ask,
    error::{OrS3, custom, malformed_policy},
};

pub(super) async fn put(ops: &Ops, ask: Ask, request: S3Request<PutBucketPolicyInput>) -> Reply<PutBucketPolicyOutput> {
    let PutBucketPolicyInput {
        bucket: name, policy, ..
    } = request.input;
    let rules = ops.gateway.rules().await.s3()?;
    let permit = ops.bucket(ask).await?;
    if let Some(why) = misnamed_key(&ops.catalog, &name, &policy).await.s3()? {
        return Err(malformed_policy(why));
    }
    commit::change_permitted(ops, &permit, |bucket| bucket.set_policy(&name, Some(&policy), &rules)).await?;
    reply(PutBucketPolicyOutput::default())
}

pub(super) async fn get(ops: &Ops, ask: Ask, _: S3Request<GetBucketPolicyInput>) -> Reply<GetBucketPolicyOutput> {
    match ops.bucket(ask).await?.policy() {
        Some(policy) => reply(GetBucketPolicyOutput {
            policy: Some(policy.text().into()),
        }),
        None => Err(s3_error!(NoSuchBucketPolicy, "The bucket has no policy.")),
    }
}

pub(super) async fn delete(
    ops: &Ops,
    ask: Ask,
    request: S3Request<DeleteBucketPolicyInput>,
) -> Reply<DeleteBucketPolicyOutput> {
    let name = request.input.bucket;
    commit::change_settings(ops, ask, |bucket| {
        bucket.set_policy(&name, None, &ClusterRules::default())
    })
    .await?;
    reply(DeleteBucketPolicyOutput::default())
}

pub(super) async fn status(
    ops: &Ops,
    ask: Ask,
    _: S3Request<GetBucketPolicyStatusInput>,
) -> Reply<GetBucketPolicyStatusOutput> {
    let bucket = ops.bucket(ask).await?;
    let policy = bucket
        .policy()
        .and_then(|policy| policy.parsed(Holder::Bucket(&bucket.key)));
    let is_public = Some(bucket.is_public() || policy.is_some_and(AccessPolicy::is_public));
    reply(GetBucketPolicyStatusOutput {
        policy_status: Some(PolicyStatus { is_public }),
    })
}

async fn set_block(ops: &Ops, ask: Ask, block: Option<PublicAccessBlock>) -> s3s::S3Result<()> {
    commit::change_settings(ops, ask, |bucket| {
        bucket.access_block = block;
        Ok(())
    })
    .await
}

pub(super) async fn put_block(
    ops: &Ops,
    ask: Ask,
    request: S3Request<PutPublicAccessBlockInput>,
) -> Reply<PutPublicAccessBlockOutput> {
    let given = request.input.public_access_block_configuration;
    let block = PublicAccessBlock {
        refuses_acls: given.block_public_acls == Some(true),
        ignores_acls: given.ignore_public_acls == Some(true),
        refuses_policy: given.block_public_policy == Some(true),
        ignores_policy: given.restrict_public_buckets == Some(true),
    };
    set_block(ops, ask, Some(block)).await?;
    reply(PutPublicAccessBlockOutput::default())
}

pub(super) async fn get_block(
    ops: &Ops,
    ask: Ask,
    _: S3Request<GetPublicAccessBlockInput>,
) -> Reply<GetPublicAccessBlockOutput> {
    let Some(block) = ops.bucket(ask).await?.access_block else {
        let why = "The bucket has no public access block.";
        return Err(custom(
            "NoSuchPublicAccessBlockConfiguration",
            StatusCode::NOT_FOUND,
            why,
        ));
    };
    reply(GetPublicAccessBlockOutput {
        public_access_block_configuration: Some(PublicAccessBlockConfiguration {
            block_public_acls: Some(block.refuses_acls),
            ignore_public_acls: Some(block.ignores_acls),
            block_public_policy: Some(block.refuses_policy),
            restrict_public_buckets: Some(block.ignores_policy),
        }),
    })
}

pub(super) async fn delete_block(
    ops: &Ops,
    ask: Ask,
    _: S3Request<DeletePublicAccessBlockInput>,
) -> Reply<DeletePublicAccessBlockOutput> {
    set_block(ops, ask, None).await?;
    reply(DeletePublicAccessBlockOutput::default())
}
