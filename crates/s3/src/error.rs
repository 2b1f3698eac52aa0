//! The one place where our errors become S3's.

use http::StatusCode;
use reweave_catalog::{CatalogError, records::BadSetting};
use reweave_datapath::DataError;
use s3s::{S3Error, S3ErrorCode, S3Result};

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
        _ => S3ErrorCode::InvalidRequest,
    };
    let status = code.status_code().unwrap_or(StatusCode::BAD_REQUEST);
    let mut error = S3Error::with_message(code, bad.to_string());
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
