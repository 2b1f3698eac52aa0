//! Lifecycle rules, and when they act.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{
    object::{Object, Tags},
    stored_object::StoredObject,
    time::Time,
    upload::Upload,
    version::{ObjectKey, Slot},
};

/// A rule's filter, and what it does to current objects and to uploads.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LifecycleRule {
    pub id: String,
    pub enabled: bool,
    pub prefix: String,
    /// The prefix was given outside a filter, as older clients do, and is shown that way again.
    pub bare_prefix: bool,
    pub tags: Tags,
    pub larger_than: Option<u64>,
    pub smaller_than: Option<u64>,
    pub expiry: Option<Expiry>,
    pub abort_uploads_after_days: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Expiry {
    AfterDays(u32),
    At(Time),
}

/// All of one rule.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    pub basic: LifecycleRule,
    pub history: HistoryActions,
}

/// What a rule does to past versions and to delete markers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct HistoryActions {
    /// A past version goes so many days after it was superseded,
    pub past_days: Option<u32>,
    /// and once its key has so many newer past versions.
    pub past_kept: Option<u32>,
    /// Whether a delete marker goes once it is its key's only version.
    pub lone_markers: Option<bool>,
}

/// How long a rule's day is. Only a trial has another than the real one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Day(pub Duration);

impl Default for Day {
    fn default() -> Self {
        Self(Duration::from_secs(86_400))
    }
}

impl Day {
    /// As in S3, a number of days runs to the next midnight, UTC.
    pub fn after(self, days: u32, since: Time) -> Time {
        let day = self.0.as_millis().clamp(1, u64::MAX.into()) as u64;
        Time((since.0 / day).saturating_add(u64::from(days) + 1).saturating_mul(day))
    }
}

impl LifecycleRule {
    pub fn covers_key(&self, key: &str) -> bool {
        self.enabled && key.starts_with(&self.prefix)
    }

    fn covers(&self, key: &str, object: &StoredObject) -> bool {
        let tags = &object.attributes.tags;
        self.covers_key(key)
            && self.tags.iter().all(|(name, value)| tags.get(name) == Some(value))
            && self.larger_than.is_none_or(|least| object.size > least)
            && self.smaller_than.is_none_or(|most| object.size < most)
    }

    pub(super) fn filters_objects(&self) -> bool {
        !self.tags.is_empty() || self.larger_than.is_some() || self.smaller_than.is_some()
    }

    /// When this rule expires `object`, if ever.
    pub fn expires(&self, key: &str, object: &Object) -> Option<Time> {
        self.expires_stored(key, &object.clone().into(), Day::default())
    }

    /// The same for a current object in either version of its record.
    pub fn expires_stored(&self, key: &str, object: &StoredObject, day: Day) -> Option<Time> {
        match self.expiry.filter(|_| self.covers(key, object))? {
            Expiry::AfterDays(days) => Some(day.after(days, object.modified)),
            Expiry::At(time) => Some(time),
        }
    }

    /// When this rule aborts `upload`, if ever.
    pub fn aborts(&self, key: &str, upload: &Upload) -> Option<Time> {
        self.aborts_by(key, upload, Day::default())
    }

    pub fn aborts_by(&self, key: &str, upload: &Upload, day: Day) -> Option<Time> {
        let days = self.abort_uploads_after_days.filter(|_| self.covers_key(key))?;
        Some(day.after(days, upload.started))
    }
}

impl Rule {
    pub fn ends_past_versions(&self) -> bool {
        self.history.past_days.is_some() || self.history.past_kept.is_some()
    }

    /// As in S3, an expiry in days does so too.
    pub fn ends_lone_markers(&self) -> bool {
        let expires_by_age = matches!(self.basic.expiry, Some(Expiry::AfterDays(_))) && !self.basic.filters_objects();
        expires_by_age || self.history.lone_markers == Some(true)
    }

    /// When it acts on a version, if ever, whatever lock that has. A past one has `newer` past ones above it, and a
    /// marker that is the latest is taken to be alone.
    pub fn ends(&self, key: &ObjectKey, version: &StoredObject, newer: u32, day: Day) -> Option<Time> {
        let Self { basic, history } = self;
        match key.slot {
            Slot::Current => basic.expires_stored(&key.name, version, day),
            Slot::Marker if history.lone_markers == Some(true) => basic.covers_key(&key.name).then_some(Time(0)),
            Slot::Marker if self.ends_lone_markers() => basic.expires_stored(&key.name, version, day),
            Slot::Marker => None,
            Slot::Past(_) => {
                let is_kept = history.past_kept.is_some_and(|kept| newer < kept);
                let applies = self.ends_past_versions() && !is_kept && basic.covers(&key.name, version);
                let since = version.version.superseded.filter(|_| applies)?;
                Some(day.after(history.past_days.unwrap_or(0), since))
            }
        }
    }
}
