//! Where PostgreSQL's errors become ours.

use crate::CatalogError;

pub(super) fn describe(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), std::error::Error::source(error)) {
        (Some(said), _) => said.message().into(),
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    }
}

pub(super) fn failed(error: tokio_postgres::Error) -> CatalogError {
    // A wrong password, database or permission, or a row that is too large.
    let lasting = error.code().is_some_and(|code| {
        ["28", "3D", "42", "54"]
            .iter()
            .any(|class| code.code().starts_with(class))
    });
    let why = format!("PostgreSQL: {}", describe(&error));
    if lasting {
        CatalogError::Refused(why)
    } else {
        CatalogError::Unavailable(why)
    }
}
