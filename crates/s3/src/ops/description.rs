//! What a PUT, a copy or the start of an upload says of the object that it makes.

use reweave_catalog::records::{Attributes, Lock, StoredBucket, StoredObject};
use reweave_policy::{Action, Level};
use s3s::{S3Result, dto::Metadata};

use super::{attributes, canned, context::Ops, lock_terms, sse::Wanted};
use crate::{
    access::Ask,
    error::{OrS3, from_setting},
};

pub(super) struct Description {
    pub(super) attributes: Attributes,
    pub(super) lock: Lock,
    pub(super) is_public: bool,
    pub(super) encryption: Wanted,
}

impl Description {
    /// If it is not valid, a caller that may not write at all is told that instead.
    pub(super) async fn of(ops: &Ops, ask: &Ask, metadata: Option<Metadata>) -> S3Result<Self> {
        let parse = || {
            Ok(Self {
                attributes: attributes::from_request(ask.headers(), metadata)?,
                lock: lock_terms::from_headers(ask.headers())?,
                is_public: canned::is_public(ask.headers())?.unwrap_or(false),
                encryption: Wanted::of(ask)?,
            })
        };
        match parse() {
            Ok(description) => Ok(description),
            Err(error) => ops.bucket(ask.clone()).await.and(Err(error)),
        }
    }

    /// Tags, a lock and a public ACL each take the action that would set them later.
    pub(super) fn complete(&self, mut ask: Ask) -> Ask {
        ask.tags = self.attributes.tags.clone();
        ask.lock = self.lock;
        let further = [
            (!ask.tags.is_empty(), Action::PutObjectTagging, Level::Write),
            (self.lock.retention.is_some(), Action::PutObjectRetention, Level::Write),
            (self.lock.legal_hold.is_some(), Action::PutObjectLegalHold, Level::Write),
            (self.is_public, Action::PutObjectAcl, Level::Owner),
        ];
        let needed = further.into_iter().filter(|(is_needed, ..)| *is_needed);
        needed.fold(ask, |ask, (_, action, level)| ask.also_as(action, level))
    }

    /// Whether [`Description::check`] passes whatever the bucket's settings.
    pub(super) fn suits_any_bucket(&self) -> bool {
        self.lock == Lock::default() && !self.is_public
    }

    /// A bucket never loses its object lock, and a block refuses only later ACLs. So the commit need not check again.
    pub(super) async fn check(&self, ops: &Ops, bucket: &StoredBucket) -> S3Result<()> {
        if self.lock != Lock::default() {
            lock_terms::require_lock(bucket)?;
        }
        if self.is_public {
            let rules = ops.gateway.rules().await.s3()?;
            bucket.check_public_acl(&rules).map_err(from_setting)?;
            ops.require_second_format("A public ACL").await?;
        }
        Ok(())
    }

    pub(super) fn apply_to(&self, object: &mut StoredObject) {
        object.attributes = self.attributes.clone();
        object.lock = self.lock;
        object.is_public = self.is_public;
    }
}
