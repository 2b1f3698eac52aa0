//! Object lock: a bucket's configuration, and a version's retention and legal hold.

use http::StatusCode;
use reweave_catalog::records::{self, BadSetting, BucketLock, Lock, Retention, RetentionPeriod, StoredObject, Time};
use reweave_policy::Action;
use s3s::{S3Error, S3Request, S3Result, dto::*, s3_error};

use super::{
    commit,
    context::Ops,
    lock_terms::{self, hold_name, mode_name, require_lock},
    permit::Permit,
    reply::{Reply, reply},
};
use crate::{access::Ask, error::from_setting};

pub(super) async fn put_configuration(
    ops: &Ops,
    ask: Ask,
    request: S3Request<PutObjectLockConfigurationInput>,
) -> Reply<PutObjectLockConfigurationOutput> {
    let input = request.input;
    let given = input.object_lock_configuration.unwrap_or_default();
    if given.object_lock_enabled.as_ref().map(ObjectLockEnabled::as_str) != Some(ObjectLockEnabled::ENABLED) {
        return Err(s3_error!(
            MalformedXML,
            "ObjectLockEnabled must be Enabled. Object lock cannot be turned off."
        ));
    }
    let lock = BucketLock {
        default: given.rule.map(default_from_xml).transpose()?,
    };
    commit::change_settings(ops, ask, |bucket| bucket.set_lock(lock)).await?;
    reply(PutObjectLockConfigurationOutput::default())
}

fn default_from_xml(rule: ObjectLockRule) -> S3Result<records::DefaultRetention> {
    let DefaultRetention { days, mode, years } = rule.default_retention.unwrap_or_default();
    let count = |count| u32::try_from(count).map_err(|_| from_setting(BadSetting::RetentionPeriod));
    let period = match (days, years) {
        (Some(days), None) => RetentionPeriod::Days(count(days)?),
        (None, Some(years)) => RetentionPeriod::Years(count(years)?),
        _ => return Err(s3_error!(MalformedXML, "A default retention has either Days or Years.")),
    };
    let mode = mode_from_xml(mode)?;
    Ok(records::DefaultRetention { mode, period })
}

fn mode_from_xml(mode: Option<ObjectLockRetentionMode>) -> S3Result<records::LockMode> {
    mode.and_then(|mode| lock_terms::parse_mode(mode.as_str()))
        .ok_or_else(|| {
            s3_error!(
                MalformedXML,
                "A retention needs a Mode, which is GOVERNANCE or COMPLIANCE."
            )
        })
}

pub(super) async fn get_configuration(
    ops: &Ops,
    ask: Ask,
    _: S3Request<GetObjectLockConfigurationInput>,
) -> Reply<GetObjectLockConfigurationOutput> {
    let bucket = ops.bucket(ask).await?;
    let Some(lock) = bucket.lock() else {
        return Err(s3_error!(
            ObjectLockConfigurationNotFoundError,
            "The bucket does not have object lock enabled."
        ));
    };
    let configuration = ObjectLockConfiguration {
        object_lock_enabled: Some(ObjectLockEnabled::from_static(ObjectLockEnabled::ENABLED)),
        rule: lock.default.map(default_to_xml),
    };
    reply(GetObjectLockConfigurationOutput {
        object_lock_configuration: Some(configuration),
    })
}

fn default_to_xml(default: records::DefaultRetention) -> ObjectLockRule {
    let (days, years) = match default.period {
        RetentionPeriod::Days(days) => (Some(days as i32), None),
        RetentionPeriod::Years(years) => (None, Some(years as i32)),
    };
    let mode = Some(mode_name(default.mode));
    ObjectLockRule {
        default_retention: Some(DefaultRetention { days, mode, years }),
    }
}

async fn change_lock(
    ops: &Ops,
    ask: Ask,
    change: impl Fn(&Permit, &mut StoredObject) -> S3Result<()> + Sync,
) -> S3Result<()> {
    let (permit, _) = ops.bucket_and_object(ask).await?;
    require_lock(&permit)?;
    commit::change_object(ops, &permit, change).await.map(drop)
}

async fn read_lock(ops: &Ops, ask: Ask) -> S3Result<Lock> {
    let (bucket, object) = ops.bucket_and_object(ask).await?;
    require_lock(&bucket)?;
    Ok(object.lock)
}

fn has_no(what: &str) -> S3Error {
    let mut error = s3_error!(NoSuchObjectLockConfiguration, "The version has no {what}.");
    error.set_status_code(StatusCode::NOT_FOUND);
    error
}

pub(super) async fn put_retention(
    ops: &Ops,
    mut ask: Ask,
    request: S3Request<PutObjectRetentionInput>,
) -> Reply<PutObjectRetentionOutput> {
    let input = request.input;
    let retention = retention_from_xml(input.retention)?;
    ask.lock.retention = retention;
    change_lock(ops, ask, |permit, object| {
        let bypass = permit.bypass(input.bypass_governance_retention, object);
        let changed = object.lock.set_retention(retention, Time::now(), bypass);
        changed.map_err(lock_terms::denied)
    })
    .await?;
    reply(PutObjectRetentionOutput::default())
}

/// An empty one takes the retention away.
fn retention_from_xml(xml: Option<ObjectLockRetention>) -> S3Result<Option<Retention>> {
    let xml = xml.ok_or_else(|| s3_error!(MalformedXML, "The request has no Retention."))?;
    match (xml.mode, xml.retain_until_date) {
        (None, None) => Ok(None),
        (mode, Some(date)) => lock_terms::retention(mode_from_xml(mode)?, &date).map(Some),
        (Some(_), None) => Err(s3_error!(MalformedXML, "A retention needs a RetainUntilDate.")),
    }
}

pub(super) async fn get_retention(
    ops: &Ops,
    ask: Ask,
    _: S3Request<GetObjectRetentionInput>,
) -> Reply<GetObjectRetentionOutput> {
    let lock = read_lock(ops, ask).await?;
    let retention = lock.retention.ok_or_else(|| has_no("retention"))?;
    reply(GetObjectRetentionOutput {
        retention: Some(ObjectLockRetention {
            mode: Some(mode_name(retention.mode)),
            retain_until_date: Some(lock_terms::retain_until(retention)),
        }),
    })
}

pub(super) async fn put_legal_hold(
    ops: &Ops,
    mut ask: Ask,
    request: S3Request<PutObjectLegalHoldInput>,
) -> Reply<PutObjectLegalHoldOutput> {
    let input = request.input;
    let status = input.legal_hold.as_ref().and_then(|hold| hold.status.as_ref());
    let Some(is_on) = status.and_then(|status| lock_terms::parse_hold(status.as_str())) else {
        return Err(s3_error!(
            MalformedXML,
            "A legal hold needs a Status, which is ON or OFF."
        ));
    };
    ask.lock.legal_hold = Some(is_on);
    change_lock(ops, ask, |permit, object| {
        // Otherwise a hold would not hold against the key that writes the objects.
        let lifts = object.lock.legal_hold == Some(true) && !is_on;
        if lifts && !permit.may_as_owner(Action::PutObjectLegalHold, object) {
            return Err(s3_error!(
                AccessDenied,
                "Only a key with the owner right may lift a legal hold, or one that a policy lets set holds."
            ));
        }
        object.lock.legal_hold = Some(is_on);
        Ok(())
    })
    .await?;
    reply(PutObjectLegalHoldOutput::default())
}

pub(super) async fn get_legal_hold(
    ops: &Ops,
    ask: Ask,
    _: S3Request<GetObjectLegalHoldInput>,
) -> Reply<GetObjectLegalHoldOutput> {
    let lock = read_lock(ops, ask).await?;
    let is_on = lock.legal_hold.ok_or_else(|| has_no("legal hold"))?;
    reply(GetObjectLegalHoldOutput {
        legal_hold: Some(ObjectLockLegalHold {
            status: Some(hold_name(is_on)),
        }),
    })
}
