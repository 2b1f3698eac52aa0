//! A lock as requests and replies write it.

use http::HeaderMap;
use reweave_catalog::records::{Lock, LockMode, Locked, Retention, StoredBucket, Time};
use s3s::{
    S3Error, S3Result,
    dto::{Timestamp, TimestampFormat},
    s3_error,
};
use time::OffsetDateTime;

const GOVERNANCE: &str = "GOVERNANCE";
const COMPLIANCE: &str = "COMPLIANCE";
const ON: &str = "ON";
const OFF: &str = "OFF";

pub(super) fn parse_mode(name: &str) -> Option<LockMode> {
    match name {
        GOVERNANCE => Some(LockMode::Governance),
        COMPLIANCE => Some(LockMode::Compliance),
        _ => None,
    }
}

pub(super) fn mode_name<T: From<String>>(mode: LockMode) -> T {
    let name = match mode {
        LockMode::Governance => GOVERNANCE,
        LockMode::Compliance => COMPLIANCE,
    };
    name.to_owned().into()
}

pub(super) fn parse_hold(name: &str) -> Option<bool> {
    [ON, OFF].contains(&name).then_some(name == ON)
}

pub(super) fn hold_name<T: From<String>>(is_on: bool) -> T {
    String::from(if is_on { ON } else { OFF }).into()
}

pub(super) fn retention(mode: LockMode, date: &Timestamp) -> S3Result<Retention> {
    let until = Time::from(OffsetDateTime::from(date.clone()));
    if until <= Time::now() {
        return Err(s3_error!(
            InvalidArgument,
            "The retain-until date must be in the future."
        ));
    }
    Ok(Retention { mode, until })
}

/// Unlike other times in replies, it keeps its milliseconds: a client that sends it back must not shorten it.
pub(super) fn retain_until(retention: Retention) -> Timestamp {
    OffsetDateTime::from(retention.until).into()
}

pub(super) fn require_lock(bucket: &StoredBucket) -> S3Result<()> {
    match bucket.lock() {
        Some(_) => Ok(()),
        None => Err(s3_error!(
            InvalidRequest,
            "The bucket does not have object lock enabled."
        )),
    }
}

pub(super) fn denied(locked: Locked) -> S3Error {
    let remedy = match locked {
        Locked::Governance(_) => " A key with the owner right may bypass that.",
        Locked::Held | Locked::Compliance(_) => "",
    };
    s3_error!(
        AccessDenied,
        "Object lock protects the version: it is {locked}.{remedy}"
    )
}

/// From the `x-amz-object-lock-` headers of a request that makes an object.
pub(super) fn from_headers(headers: &HeaderMap) -> S3Result<Lock> {
    let header = |name| Some(headers.get(name)?.to_str().unwrap_or_default());
    let mode = header("x-amz-object-lock-mode").map(parse_mode);
    let until = header("x-amz-object-lock-retain-until-date");
    let retention = match (
        mode,
        until.map(|date| Timestamp::parse(TimestampFormat::DateTime, date)),
    ) {
        (None, None) => None,
        (Some(Some(mode)), Some(Ok(until))) => Some(retention(mode, &until)?),
        _ => {
            return Err(s3_error!(
                InvalidArgument,
                "A retention needs both a retain-until date and a mode, which is {GOVERNANCE} or {COMPLIANCE}."
            ));
        }
    };
    let hold = |name| parse_hold(name).ok_or_else(|| s3_error!(InvalidArgument, "A legal hold is {ON} or {OFF}."));
    let legal_hold = header("x-amz-object-lock-legal-hold").map(hold).transpose()?;
    Ok(Lock { retention, legal_hold })
}
