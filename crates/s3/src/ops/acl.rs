//! The one ACL that there is. Rights belong to keys, so everything is private to one owner.

use reweave_catalog::records::Right;
use s3s::{S3Request, S3Result, dto::*, s3_error};

use super::{
    context::Ops,
    reply::{OWNER, Reply, owner, reply},
    version::named,
};

fn grants() -> Option<Grants> {
    let grantee = Grantee {
        display_name: Some(OWNER.into()),
        email_address: None,
        id: Some(OWNER.into()),
        type_: Type::from_static(Type::CANONICAL_USER),
        uri: None,
    };
    Some(vec![Grant {
        grantee: Some(grantee),
        permission: Some(Permission::from_static(Permission::FULL_CONTROL)),
    }])
}

fn gives_owner_full_control(grant: &Grant) -> bool {
    let Some(grantee) = &grant.grantee else { return false };
    let Some(permission) = &grant.permission else {
        return false;
    };
    grantee.type_.as_str() == Type::CANONICAL_USER
        && grantee.id.as_deref() == Some(OWNER)
        && permission.as_str() == Permission::FULL_CONTROL
}

fn is_private(policy: &AccessControlPolicy) -> bool {
    let named_owner = policy.owner.as_ref().and_then(|owner| owner.id.as_deref());
    let grants = policy.grants.as_deref().unwrap_or_default();
    named_owner.is_none_or(|id| id == OWNER) && !grants.is_empty() && grants.iter().all(gives_owner_full_control)
}

/// The guard has already refused grants in headers, and each canned ACL that is not private.
fn require_private(canned: bool, policy: Option<&AccessControlPolicy>) -> S3Result<()> {
    match (canned, policy) {
        (true, None) => Ok(()),
        (false, Some(policy)) if is_private(policy) => Ok(()),
        (false, Some(_)) => Err(s3_error!(
            NotImplemented,
            "An ACL may only give FULL_CONTROL to the owner, {OWNER}."
        )),
        (true, Some(_)) => Err(s3_error!(
            UnexpectedContent,
            "An ACL comes in x-amz-acl or in the body, not both."
        )),
        (false, None) => Err(s3_error!(
            MissingSecurityHeader,
            "The request has no ACL, in x-amz-acl or in its body."
        )),
    }
}

pub(super) async fn get_bucket(ops: &Ops, request: S3Request<GetBucketAclInput>) -> Reply<GetBucketAclOutput> {
    ops.bucket(&request.credentials, &request.input.bucket, Right::Read)
        .await?;
    reply(GetBucketAclOutput {
        grants: grants(),
        owner: owner(),
    })
}

pub(super) async fn put_bucket(ops: &Ops, request: S3Request<PutBucketAclInput>) -> Reply<PutBucketAclOutput> {
    let S3Request { input, credentials, .. } = request;
    ops.bucket(&credentials, &input.bucket, Right::Owner).await?;
    require_private(input.acl.is_some(), input.access_control_policy.as_ref())?;
    reply(PutBucketAclOutput::default())
}

pub(super) async fn get_object(ops: &Ops, request: S3Request<GetObjectAclInput>) -> Reply<GetObjectAclOutput> {
    let S3Request { input, credentials, .. } = request;
    ops.bucket_and_object(&credentials, named!(input), Right::Read).await?;
    reply(GetObjectAclOutput {
        grants: grants(),
        owner: owner(),
        ..Default::default()
    })
}

pub(super) async fn put_object(ops: &Ops, request: S3Request<PutObjectAclInput>) -> Reply<PutObjectAclOutput> {
    let S3Request { input, credentials, .. } = request;
    ops.bucket_and_object(&credentials, named!(input), Right::Write).await?;
    require_private(input.acl.is_some(), input.access_control_policy.as_ref())?;
    reply(PutObjectAclOutput::default())
}
