//! Whether a caller may do what it asks. It does no I/O.
//!
//! A Deny in any policy wins. Otherwise it is enough that a grant, the key's policy, the bucket's policy or an ACL allows
//! it. A session's own policy must allow it as well.

use reweave_catalog::{
    Found,
    records::{Right, StoredBucket, StoredObject, StoredPolicy},
};
use reweave_policy::{Action, Decision, Holder, Level, Question};
use s3s::{S3Error, S3Result, s3_error};

use super::{ask::Ask, caller::Caller, facts::Known};

/// Why something is allowed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Basis {
    /// It is open to anyone, which a cluster can forbid.
    Public,
    Own,
}

pub(crate) struct Case<'a> {
    pub(crate) ask: &'a Ask,
    pub(crate) caller: &'a Caller,
    /// The version that it is about, if that has been read.
    pub(crate) object: Option<&'a StoredObject>,
}

impl<'a> Case<'a> {
    pub(crate) fn without_object(ask: &'a Ask, caller: &'a Caller) -> Self {
        Self {
            ask,
            caller,
            object: None,
        }
    }

    pub(crate) fn judge(&self, bucket: &Found<StoredBucket>) -> S3Result<Basis> {
        let action = self.ask.action;
        let mut basis = self.judge_action(bucket, action, action.level())?;
        for &(action, level) in &self.ask.also {
            basis = basis.min(self.judge_action(bucket, action, level)?);
        }
        Ok(basis)
    }

    pub(crate) fn judge_action(&self, bucket: &Found<StoredBucket>, action: Action, level: Level) -> S3Result<Basis> {
        let caller = self.caller;
        // So no policy can lock everyone out for good.
        if matches!(caller, Caller::Root) && is_about_policy(action) {
            return Ok(Basis::Own);
        }
        // Without versions, `null` is only another name for the object.
        if self.ask.version.is_some() && !bucket.has_versions() {
            self.decisions(bucket, action.on_latest())?;
        }
        let (of_key, of_bucket) = self.decisions(bucket, action)?;

        let is_granted = caller.right(bucket) >= Some(right(level));
        let by_key = of_key == Decision::Allow && caller.key().is_some_and(|key| key.reaches(bucket));
        let by_bucket = of_bucket == Decision::Allow;
        if (is_granted || by_key || by_bucket) && !matches!(caller, Caller::Anonymous) {
            return Ok(Basis::Own);
        }

        let block = bucket.access_block.unwrap_or_default();
        let by_policy = by_bucket || (of_bucket == Decision::Public && !block.ignores_policy);
        let by_acl = self.is_open_by_acl(bucket, action) && !block.ignores_acls;
        let would_take_over = is_about_policy(action) || action == Action::PutBucketPublicAccessBlock;
        if (by_policy || by_acl) && !would_take_over {
            return Ok(Basis::Public);
        }
        Err(not_allowed(caller, action, level))
    }

    /// The key's policy's and the bucket's, unless any rules the action out.
    fn decisions(&self, bucket: &Found<StoredBucket>, action: Action) -> S3Result<(Decision, Decision)> {
        let of_key = self.own_decision(action)?;
        match self.decide(bucket.policy(), Holder::Bucket(&bucket.key), action) {
            Decision::Deny => Err(denied_by("The bucket's", action)),
            of_bucket => Ok((of_key, of_bucket)),
        }
    }

    /// What the key's policy says. It is an error if that or the session's rules the action out.
    pub(crate) fn own_decision(&self, action: Action) -> S3Result<Decision> {
        let of_session = self.caller.session().and_then(|session| session.policy.as_ref());
        if of_session.is_some() && self.decide(of_session, Holder::Key, action) != Decision::Allow {
            return Err(denied_by("The session's", action));
        }
        let of_key = self.caller.key().and_then(|key| key.terms.policy.as_ref());
        match self.decide(of_key, Holder::Key, action) {
            Decision::Deny => Err(denied_by("The key's", action)),
            decision => Ok(decision),
        }
    }

    fn decide(&self, policy: Option<&StoredPolicy>, holder: Holder<'_>, action: Action) -> Decision {
        let Some(policy) = policy else { return Decision::Silent };
        let question = Question {
            identity: self.caller.identity(),
            action,
            bucket: &self.ask.bucket,
            key: self.ask.key.as_deref(),
            facts: &Known {
                ask: self.ask,
                object: self.object,
            },
        };
        policy
            .parsed(holder)
            .map_or(Decision::Deny, |policy| policy.decide(&question))
    }

    /// As in S3, a bucket's ACL opens its listings and not its objects.
    fn is_open_by_acl(&self, bucket: &StoredBucket, action: Action) -> bool {
        match action {
            Action::ListBucket | Action::ListBucketVersions => bucket.is_public(),
            Action::GetObject
            | Action::GetObjectVersion
            | Action::GetObjectAttributes
            | Action::GetObjectVersionAttributes => self.object.is_some_and(|object| object.is_public),
            _ => false,
        }
    }
}

fn right(level: Level) -> Right {
    match level {
        Level::Read => Right::Read,
        Level::Write => Right::Write,
        Level::Owner => Right::Owner,
    }
}

fn is_about_policy(action: Action) -> bool {
    matches!(
        action,
        Action::GetBucketPolicy | Action::PutBucketPolicy | Action::DeleteBucketPolicy
    )
}

fn denied_by(whose: &str, action: Action) -> S3Error {
    s3_error!(AccessDenied, "{whose} policy denies this s3:{}.", action.name())
}

fn not_allowed(caller: &Caller, action: Action, level: Level) -> S3Error {
    let action = action.name();
    if matches!(caller, Caller::Anonymous) {
        return s3_error!(
            AccessDenied,
            "The request is not signed, and this s3:{action} is not public."
        );
    }
    let right = format!("{level:?}").to_lowercase();
    s3_error!(
        AccessDenied,
        "This key does not have the {right} right in this bucket, and no policy allows it this s3:{action}."
    )
}
