//! The one place where our errors become S3's.

use http::StatusCode;
use reweave_catalog::{CatalogError, records::BadSetting};
use reweave_datapath::DataError;
use reweave_encryption::{KeyError, Tampered};
use s3s::{S3Error, S3ErrorCode, S3Result, s3_error};

pub(crate) fn from_data(error: DataError) -> S3Error {
    let code = match &error {
        DataError::Busy => S3ErrorCode::SlowDown,
        DataError::Catalog(CatalogError::Refused(_) | CatalogError::Unreadable(_)) => S3ErrorCode::InternalError,
        DataError::Catalog(CatalogError::Unavailable(_))
        | DataError::Unwritable(_)
        | DataError::Unreadable(..)
        | DataError::Vanished => S3ErrorCode::ServiceUnavailable,
    };
    tracing::warn!("{error}");
    S3Error::with_message(code, error.to_string())
}

pub(crate) fn from_setting(bad: BadSetting) -> S3Error {
    let code = match &bad {
        BadSetting::Argument(_) => S3ErrorCode::InvalidArgument,
        BadSetting::State(_) => S3ErrorCode::InvalidBucketState,
        BadSetting::RetentionPeriod => S3ErrorCode::Custom("InvalidRetentionPeriod".into()),
        BadSetting::Policy(why) => return malformed_policy(why),
        BadSetting::Public(_) => S3ErrorCode::AccessDenied,
        _ => S3ErrorCode::InvalidRequest,
    };
    let status = code.status_code().unwrap_or(StatusCode::BAD_REQUEST);
    let mut error = S3Error::with_message(code, bad.to_string());
    error.set_status_code(status);
    error
}

pub(crate) fn malformed_policy(why: impl std::fmt::Display) -> S3Error {
    s3_error!(MalformedPolicy, "The policy is refused: {why}.")
}

pub(crate) fn key_too_long() -> S3Error {
    s3_error!(KeyTooLongError, "A key has at most 1024 bytes.")
}

pub(crate) fn from_key(error: KeyError) -> S3Error {
    let why = format!("The request needs an encryption key, but {error}.");
    match error {
        KeyError::Wrong => s3_error!(
            InvalidRequest,
            "The key is not the one that the object was encrypted with."
        ),
        KeyError::Missing(_) => custom("KMS.NotFoundException", StatusCode::BAD_REQUEST, why),
        _ => {
            tracing::warn!("{error}");
            S3Error::with_message(S3ErrorCode::ServiceUnavailable, why)
        }
    }
}

pub(crate) fn from_tampering(error: Tampered) -> S3Error {
    tracing::error!("{error}");
    S3Error::with_message(S3ErrorCode::InternalError, error.to_string())
}

/// For a code that s3s lacks.
pub(crate) fn custom(code: &str, status: StatusCode, message: impl Into<String>) -> S3Error {
    let mut error = S3Error::with_message(S3ErrorCode::Custom(code.into()), message.into());
    error.set_status_code(status);
    error
}

pub(crate) trait OrS3<T> {
    fn s3(self) -> S3Result<T>;
}

impl<T, E: Into<DataError>> OrS3<T> for Result<T, E> {
    fn s3(self) -> S3Result<T> {
        self.map_err(|error| from_data(error.into()))
    }
}
