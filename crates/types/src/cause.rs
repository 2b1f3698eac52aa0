//! What is behind an error.

use std::error::Error;

/// The innermost one's message. An HTTP client's own says only that a request has failed.
pub fn root_cause(error: &dyn Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}
