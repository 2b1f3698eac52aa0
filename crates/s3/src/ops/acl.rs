//! ACLs and object ownership. Everything has one owner, and may be readable by anyone.

use reweave_policy::{Action, Level};
use s3s::{S3Request, S3Result, dto::*, s3_error};

use super::{
    canned, commit,
    context::Ops,
    reply::{OWNER, Reply, owner, reply},
};
use crate::{
    access::Ask,
    error::{OrS3, from_setting},
};

const EVERYONE: &str = "http://acs.amazonaws.com/groups/global/AllUsers";

fn grant(kind: &'static str, id: Option<&str>, uri: Option<&str>, permission: &'static str) -> Grant {
    let grantee = Grantee {
        display_name: id.map(String::from),
        email_address: None,
        id: id.map(String::from),
        type_: Type::from_static(kind),
        uri: uri.map(String::from),
    };
    Grant {
        grantee: Some(grantee),
        permission: Some(Permission::from_static(permission)),
    }
}

fn to_owner() -> Grant {
    grant(Type::CANONICAL_USER, Some(OWNER), None, Permission::FULL_CONTROL)
}

fn to_everyone() -> Grant {
    grant(Type::GROUP, None, Some(EVERYONE), Permission::READ)
}

fn grants(is_public: bool) -> Option<Grants> {
    Some(is_public.then(to_everyone).into_iter().chain([to_owner()]).collect())
}

/// Whether an ACL in a body is `public-read`. It must be that or `private`.
fn is_public_in_full(acl: AccessControlPolicy) -> S3Result<bool> {
    let mut given = acl.grants.unwrap_or_default();
    for grantee in given.iter_mut().filter_map(|grant| grant.grantee.as_mut()) {
        grantee.display_name = grantee.id.clone();
    }
    let is_ours = acl.owner.and_then(|owner| owner.id).is_none_or(|id| id == OWNER);
    let known = [to_owner(), to_everyone()];
    if !is_ours || !given.contains(&to_owner()) || !given.iter().all(|grant| known.contains(grant)) {
        return Err(canned::not_supported());
    }
    Ok(given.contains(&to_everyone()))
}

fn is_public(ask: &Ask, in_body: Option<AccessControlPolicy>) -> S3Result<bool> {
    match (canned::is_public(ask.headers())?, in_body) {
        (Some(is_public), None) => Ok(is_public),
        (None, Some(acl)) => is_public_in_full(acl),
        (Some(_), Some(_)) => Err(s3_error!(
            UnexpectedContent,
            "An ACL comes in x-amz-acl or in the body, not both."
        )),
        (None, None) => Err(s3_error!(
            MissingSecurityHeader,
            "The request has no ACL, in x-amz-acl or in its body."
        )),
    }
}

/// A policy's condition on `x-amz-acl` holds for the same ACL in a body too.
fn setting(mut ask: Ask, is_public: bool) -> Ask {
    ask.is_public = is_public;
    ask
}

pub(super) async fn get_bucket(ops: &Ops, ask: Ask, _: S3Request<GetBucketAclInput>) -> Reply<GetBucketAclOutput> {
    reply(GetBucketAclOutput {
        grants: grants(ops.bucket(ask).await?.is_public()),
        owner: owner(),
    })
}

pub(super) async fn put_bucket(
    ops: &Ops,
    ask: Ask,
    request: S3Request<PutBucketAclInput>,
) -> Reply<PutBucketAclOutput> {
    let is_public = is_public(&ask, request.input.access_control_policy)?;
    let rules = ops.gateway.rules().await.s3()?;
    commit::change_settings(ops, setting(ask, is_public), |bucket| {
        bucket.set_public(is_public, &rules)
    })
    .await?;
    reply(PutBucketAclOutput::default())
}

pub(super) async fn get_object(ops: &Ops, ask: Ask, _: S3Request<GetObjectAclInput>) -> Reply<GetObjectAclOutput> {
    let (_, object) = ops.bucket_and_object(ask).await?;
    reply(GetObjectAclOutput {
        grants: grants(object.is_public),
        owner: owner(),
        ..Default::default()
    })
}

pub(super) async fn put_object(
    ops: &Ops,
    ask: Ask,
    request: S3Request<PutObjectAclInput>,
) -> Reply<PutObjectAclOutput> {
    let is_public = is_public(&ask, request.input.access_control_policy)?;
    let level = if is_public { Level::Owner } else { Level::Write };
    let ask = setting(ask, is_public).also_as(Action::PutObjectAcl, level);
    let (permit, _) = ops.bucket_and_object(ask).await?;
    if is_public {
        ops.require_second_format("A public ACL").await?;
    }
    let rules = ops.gateway.rules().await.s3()?;
    commit::change_object(ops, &permit, |bucket, object| {
        if is_public {
            bucket.check_public_acl(&rules).map_err(from_setting)?;
        }
        object.is_public = is_public;
        Ok(())
    })
    .await?;
    reply(PutObjectAclOutput::default())
}

fn ownership() -> OwnershipControls {
    let object_ownership = ObjectOwnership::from_static(ObjectOwnership::BUCKET_OWNER_ENFORCED);
    OwnershipControls {
        rules: vec![OwnershipControlsRule { object_ownership }],
    }
}

pub(super) async fn get_ownership(
    ops: &Ops,
    ask: Ask,
    _: S3Request<GetBucketOwnershipControlsInput>,
) -> Reply<GetBucketOwnershipControlsOutput> {
    ops.bucket(ask).await?;
    reply(GetBucketOwnershipControlsOutput {
        ownership_controls: Some(ownership()),
    })
}

pub(super) async fn put_ownership(
    ops: &Ops,
    ask: Ask,
    request: S3Request<PutBucketOwnershipControlsInput>,
) -> Reply<PutBucketOwnershipControlsOutput> {
    ops.bucket(ask).await?;
    if request.input.ownership_controls != ownership() {
        return Err(s3_error!(
            NotImplemented,
            "A bucket's owner owns all of its objects, which is BucketOwnerEnforced."
        ));
    }
    reply(PutBucketOwnershipControlsOutput::default())
}
