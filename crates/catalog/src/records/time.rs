//! The time of day, as records keep it.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};

/// Milliseconds since 1970. It is shown to users and ages objects; nothing is ordered by it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time(pub u64);

impl Time {
    pub fn now() -> Self {
        let since = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self(since.as_millis() as u64)
    }
}
