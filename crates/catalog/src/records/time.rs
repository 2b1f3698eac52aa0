//! The time of day, as records keep it.

use std::{fmt, str::FromStr, time::SystemTime};

use serde::{Deserialize, Serialize};
use time::{Duration, OffsetDateTime, format_description::well_known::Rfc3339};

/// Milliseconds since 1970. It is shown to users and ages objects; nothing is ordered by it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time(pub u64);

impl Time {
    pub fn now() -> Self {
        let since = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self(since.as_millis() as u64)
    }
}

/// A time before 1970 becomes that.
impl From<OffsetDateTime> for Time {
    fn from(date: OffsetDateTime) -> Self {
        Self((date.unix_timestamp_nanos() / 1_000_000).max(0) as u64)
    }
}

/// A time after the year 9999 becomes the end of that.
impl From<Time> for OffsetDateTime {
    fn from(time: Time) -> Self {
        const END_OF_9999: u64 = 253_402_300_799_999;
        Self::UNIX_EPOCH + Duration::milliseconds(time.0.min(END_OF_9999) as i64)
    }
}

/// As in RFC 3339, in UTC.
impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&OffsetDateTime::from(*self).format(&Rfc3339).map_err(|_| fmt::Error)?)
    }
}

impl FromStr for Time {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let date = OffsetDateTime::parse(text, &Rfc3339);
        date.map(Self::from)
            .map_err(|_| "a time has a date, seconds and a zone, as in 2027-01-31T09:30:00Z")
    }
}
