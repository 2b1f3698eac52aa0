//! What one bucket's enabled rules come to. Nothing here does I/O.

use std::collections::BTreeSet;

use reweave_catalog::{
    Found, Span,
    records::{Day, ObjectKey, Rule, Slot, StoredBucket, StoredObject, StoredUpload, Time},
};
use reweave_types::BucketId;

use super::agenda::{Item, Subject};

#[derive(PartialEq)]
pub(super) struct Rules {
    enabled: Vec<Rule>,
    day: Day,
}

impl Rules {
    /// `None` if it has none.
    pub(super) fn of(bucket: &StoredBucket, day: Day) -> Option<Self> {
        let mut enabled = bucket.rules();
        enabled.retain(|rule| rule.basic.enabled);
        (!enabled.is_empty()).then_some(Self { enabled, day })
    }

    fn covering(&self, name: &str) -> impl Iterator<Item = &Rule> {
        self.enabled.iter().filter(move |rule| rule.basic.covers_key(name))
    }

    pub(super) fn end_past_versions_of(&self, name: &str) -> bool {
        self.covering(name).any(Rule::ends_past_versions)
    }

    /// The earliest of [`Rule::ends`]. A past version also waits for its lock, which does not keep a current one from
    /// getting a marker.
    pub(super) fn due(&self, version: &Found<StoredObject>, newer: u32) -> Option<Time> {
        let ends = |rule: &Rule| rule.ends(&version.key, version, newer, self.day);
        let time = self.enabled.iter().filter_map(ends).min()?;
        if version.key.slot.is_latest() {
            return Some(time);
        }
        if version.lock.legal_hold == Some(true) {
            return None;
        }
        let unlocked = version
            .lock
            .retention
            .map(|retention| self.day.after(0, retention.until));
        Some(time.max(unlocked.unwrap_or_default()))
    }

    /// When a key may need a visit, now that this record of it has been written.
    pub(super) fn due_after_write(&self, version: &Found<StoredObject>) -> Option<Time> {
        // A new past version may be the one that lets an older one go.
        let counts = self
            .covering(version.name())
            .any(|rule| rule.history.past_kept.is_some());
        let recount = version.version.superseded.filter(|_| counts);
        let recount = recount.map(|since| self.day.after(0, since));
        self.due(version, u32::MAX).into_iter().chain(recount).min()
    }

    /// The same once one has been deleted, which may leave a marker alone.
    pub(super) fn due_after_delete(&self, key: &ObjectKey) -> Option<Time> {
        let is_past = matches!(key.slot, Slot::Past(_));
        (is_past && self.covering(&key.name).any(Rule::ends_lone_markers)).then(|| self.day.after(0, Time::now()))
    }

    pub(super) fn upload_item(&self, upload: &Found<StoredUpload>) -> Option<Item> {
        let aborts = |rule: &Rule| rule.basic.aborts_by(upload.name(), upload, self.day);
        let (bucket, name, _id) = &upload.key;
        Some(Item {
            time: self.enabled.iter().filter_map(aborts).min()?,
            bucket: *bucket,
            subject: Subject::Uploads,
            name: name.clone(),
        })
    }

    pub(super) fn upload_spans(&self, bucket: BucketId) -> Vec<Span> {
        let prefixes = self.prefixes(|rule| rule.basic.abort_uploads_after_days.is_some());
        Vec::from_iter(prefixes.map(|prefix| Span::text::<StoredUpload>(&bucket, prefix)))
    }

    pub(super) fn version_spans(&self, bucket: BucketId) -> Vec<Span> {
        let current = self.prefixes(|rule| rule.basic.expiry.is_some());
        let history = self.prefixes(|rule| rule.ends_past_versions() || rule.ends_lone_markers());
        let current = current.map(|prefix| ObjectKey::all_current(bucket, prefix));
        Vec::from_iter(current.chain(history.map(|prefix| ObjectKey::all_history(bucket, prefix))))
    }

    /// Those of some rules, without the ones that another includes.
    fn prefixes(&self, is_wanted: impl Fn(&Rule) -> bool) -> impl Iterator<Item = &str> {
        let wanted = self.enabled.iter().filter(|rule| is_wanted(rule));
        let mut prefixes = Vec::from_iter(BTreeSet::from_iter(wanted.map(|rule| rule.basic.prefix.as_str())));
        prefixes.dedup_by(|later, kept| later.starts_with(*kept));
        prefixes.into_iter()
    }
}
