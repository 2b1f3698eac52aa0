//! Where PostgreSQL's errors become ours.

use std::time::Duration;

use tokio::time::{error::Elapsed, timeout};
use tokio_postgres::error::SqlState;

use crate::CatalogError;

pub(super) const TIMEOUT: Duration = Duration::from_secs(10);

/// The classes of SQLSTATE codes for which trying again will not help.
const LASTING_CLASSES: [&str; 4] = [
    "28", // A wrong password.
    "3D", // A wrong database.
    "42", // A missing permission.
    "54", // A row that is too large.
];

fn is_lasting(state: &SqlState) -> bool {
    LASTING_CLASSES.iter().any(|class| state.code().starts_with(class))
}

pub(super) fn describe(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), std::error::Error::source(error)) {
        (Some(said), _) => said.message().into(),
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    }
}

pub(super) fn failed(error: tokio_postgres::Error) -> CatalogError {
    let lasting = error.code().is_some_and(is_lasting);
    let why = format!("PostgreSQL: {}", describe(&error));
    if lasting {
        CatalogError::Refused(why)
    } else {
        CatalogError::Unavailable(why)
    }
}

pub(super) fn timed_out(_: Elapsed) -> CatalogError {
    CatalogError::Unavailable(format!("PostgreSQL gave no answer in {TIMEOUT:?}"))
}

pub(super) async fn in_time<T>(
    call: impl Future<Output = Result<T, tokio_postgres::Error>>,
) -> Result<T, CatalogError> {
    timeout(TIMEOUT, call).await.map_err(timed_out)?.map_err(failed)
}
