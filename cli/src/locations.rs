//! Places that the servers and the admin commands must agree on.

use anyhow::Result;
use reweave_control::backup::Place;

pub(crate) const DEFAULT_ADMIN_ADDRESS: &str = "127.0.0.1:9001";

/// An S3 URL takes its keys and endpoint from the environment.
pub(crate) fn backup_place(url: &str) -> Result<Place> {
    Ok(Place::parse(url, |name| std::env::var(name).ok())?)
}
