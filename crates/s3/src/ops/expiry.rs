//! What a reply says of the lifecycle rules that apply to its object or upload.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use reweave_catalog::records::{Bucket, Day, LifecycleRule, StoredObject, Time, Upload};

use crate::format::{http_date, timestamp};

const ESCAPED: &AsciiSet = &CONTROLS.add(b'"').add(b'%');

/// When a rule will act.
pub(super) struct Deadline {
    pub(super) time: Time,
    /// Made fit for a header.
    pub(super) rule_id: String,
}

/// The `x-amz-expiration` header.
pub(super) fn expiration_header(bucket: &Bucket, key: &str, object: &StoredObject) -> Option<String> {
    let Deadline { time, rule_id } = earliest(bucket, |rule| rule.expires_stored(key, object, Day::default()))?;
    let date = http_date(&timestamp(time));
    Some(format!("expiry-date=\"{date}\", rule-id=\"{rule_id}\""))
}

pub(super) fn abort_deadline(bucket: &Bucket, key: &str, upload: &Upload) -> Option<Deadline> {
    earliest(bucket, |rule| rule.aborts(key, upload))
}

fn earliest(bucket: &Bucket, acts_at: impl Fn(&LifecycleRule) -> Option<Time>) -> Option<Deadline> {
    let deadlines = bucket
        .lifecycle
        .iter()
        .filter_map(|rule| Some((acts_at(rule)?, &rule.id)));
    let (time, id) = deadlines.min()?;
    let rule_id = utf8_percent_encode(id, ESCAPED).to_string();
    Some(Deadline { time, rule_id })
}
