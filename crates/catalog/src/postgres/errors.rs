//! Where PostgreSQL's errors become ours.

use tokio_postgres::error::SqlState;

use crate::CatalogError;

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
