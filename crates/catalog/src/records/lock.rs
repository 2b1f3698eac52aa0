//! Object lock: what keeps a version from being deleted.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use time::{OffsetDateTime, util::is_leap_year};

use super::time::Time;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    pub retention: Option<Retention>,
    /// `None` if it has never been set.
    pub legal_hold: Option<bool>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retention {
    pub mode: LockMode,
    pub until: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LockMode {
    /// It gives way to a [`Bypass`].
    Governance,
    Compliance,
}

/// Whether a caller has asked to pass over governance, and may.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bypass {
    Nothing,
    Governance,
}

/// Why a version must stay as it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Locked {
    #[error("under a legal hold")]
    Held,
    #[error("retained in governance mode until {0}")]
    Governance(Time),
    #[error("retained in compliance mode until {0}")]
    Compliance(Time),
}

impl Lock {
    pub fn check_removal(&self, now: Time, bypass: Bypass) -> Result<(), Locked> {
        if self.legal_hold == Some(true) {
            return Err(Locked::Held);
        }
        self.check_weakening(now, bypass)
    }

    /// Anyone may lengthen a retention in its own mode.
    pub fn set_retention(&mut self, new: Option<Retention>, now: Time, bypass: Bypass) -> Result<(), Locked> {
        let lengthens = |(old, new): (Retention, Retention)| new.mode == old.mode && new.until >= old.until;
        if !self.retention.zip(new).is_some_and(lengthens) {
            self.check_weakening(now, bypass)?;
        }
        self.retention = new;
        Ok(())
    }

    fn check_weakening(&self, now: Time, bypass: Bypass) -> Result<(), Locked> {
        let Some(Retention { mode, until }) = self.retention.filter(|retention| retention.until > now) else {
            return Ok(());
        };
        match (mode, bypass) {
            (LockMode::Governance, Bypass::Governance) => Ok(()),
            (LockMode::Governance, Bypass::Nothing) => Err(Locked::Governance(until)),
            (LockMode::Compliance, _) => Err(Locked::Compliance(until)),
        }
    }
}

/// A bucket has one if its versions can be locked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct BucketLock {
    /// For each new version that names no retention of its own.
    pub default: Option<DefaultRetention>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DefaultRetention {
    pub mode: LockMode,
    pub period: RetentionPeriod,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RetentionPeriod {
    Days(u32),
    Years(u32),
}

impl RetentionPeriod {
    /// As in S3.
    pub(super) fn is_allowed(self) -> bool {
        matches!(self, Self::Days(1..=36_500) | Self::Years(1..=100))
    }

    fn days_from(self, start: Time) -> u64 {
        let years = match self {
            Self::Days(days) => return days.into(),
            Self::Years(years) => years.min(100) as i32,
        };
        let date = OffsetDateTime::from(start);
        let first_february = date.year() + i32::from(u8::from(date.month()) > 2);
        let days_in = |year| 365 + u64::from(is_leap_year(year));
        (first_february..first_february + years).map(days_in).sum()
    }
}

impl DefaultRetention {
    pub(crate) fn starting(self, start: Time) -> Retention {
        let period = Duration::from_secs(86_400 * self.period.days_from(start));
        Retention {
            mode: self.mode,
            until: Time(start.0.saturating_add(period.as_millis() as u64)),
        }
    }
}

#[cfg(test)]
mod tests {
    use LockMode::{Compliance, Governance};

    use super::*;

    fn retained(mode: LockMode, until: u64) -> Option<Retention> {
        let until = Time(until);
        Some(Retention { mode, until })
    }

    #[test]
    fn only_time_ends_compliance_and_only_a_bypass_weakens_governance() {
        for (mode, other) in [(Governance, Compliance), (Compliance, Governance)] {
            for bypass in [Bypass::Nothing, Bypass::Governance] {
                for now in [Time(9), Time(10)] {
                    let lock = Lock {
                        retention: retained(mode, 10),
                        legal_hold: Some(false),
                    };
                    let gives_way = now == Time(10) || (mode, bypass) == (Governance, Bypass::Governance);
                    let allows = |new| { lock }.set_retention(new, now, bypass).is_ok();
                    assert_eq!(lock.check_removal(now, bypass).is_ok(), gives_way);
                    assert_eq!(
                        [None, retained(mode, 9), retained(other, 99)].map(allows),
                        [gives_way; 3]
                    );
                    assert_eq!([retained(mode, 10), retained(mode, 11)].map(allows), [true; 2]);

                    let legal_hold = Some(true);
                    let held = Lock { legal_hold, ..lock };
                    assert_eq!(held.check_removal(now, bypass), Err(Locked::Held));
                }
            }
        }
    }

    #[test]
    fn years_are_those_of_the_calendar() {
        for (start, years, end) in [
            ("2027-02-28", 1, "2028-02-28"),
            ("2027-03-01", 1, "2028-03-01"),
            ("2028-02-29", 1, "2029-03-01"),
            ("2028-03-01", 100, "2128-03-01"),
        ] {
            let noon = |date| format!("{date}T12:00:00Z").parse::<Time>().unwrap();
            let default = DefaultRetention {
                mode: Compliance,
                period: RetentionPeriod::Years(years),
            };
            assert_eq!(default.starting(noon(start)).until, noon(end));
        }
    }
}
