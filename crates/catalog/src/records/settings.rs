//! What a bucket's settings may be, whether they come from S3 or from Kubernetes.

use std::collections::BTreeSet;

use reweave_policy::BadPolicy;

use super::{
    bucket::CorsRule,
    lifecycle::{Expiry, HistoryActions, Rule},
};

const MAX_RULES: usize = 1000;
/// Every request reads its bucket's record, rules and all.
const MAX_RULE_BYTES: usize = 256 << 10;
const MAX_KEPT_VERSIONS: u32 = 100;
const MAX_CORS_RULES: usize = 100;
const MAX_CORS_BYTES: usize = 64 << 10;
const CORS_METHODS: [&str; 5] = ["GET", "PUT", "POST", "DELETE", "HEAD"];

/// Each kind has its own code in S3.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BadSetting {
    /// A value is out of its range.
    #[error("{0}")]
    Argument(String),
    /// It makes no sense as a whole.
    #[error("{0}")]
    Request(String),
    /// It does not go with the bucket's other settings.
    #[error("{0}")]
    State(&'static str),
    #[error("A default retention is 1 to 36500 days, or 1 to 100 years.")]
    RetentionPeriod,
    #[error("{0}")]
    Policy(BadPolicy),
    /// It would be public, which is forbidden.
    #[error("{0}")]
    Public(&'static str),
}

fn argument(why: impl Into<String>) -> Result<(), BadSetting> {
    Err(BadSetting::Argument(why.into()))
}

fn request(why: impl Into<String>) -> Result<(), BadSetting> {
    Err(BadSetting::Request(why.into()))
}

pub(super) fn check_rules(rules: &[Rule]) -> Result<(), BadSetting> {
    for rule in rules {
        check_values(rule)?;
        check_actions(rule)?;
    }
    let bytes: usize = rules.iter().map(rule_bytes).sum();
    if rules.len() > MAX_RULES || bytes > MAX_RULE_BYTES {
        return argument(format!(
            "A bucket may have {MAX_RULES} lifecycle rules, of {MAX_RULE_BYTES} bytes in all."
        ));
    }
    let ids: BTreeSet<_> = rules.iter().map(|rule| &rule.basic.id).collect();
    if ids.len() < rules.len() {
        return argument("Each rule needs its own ID.");
    }
    Ok(())
}

fn check_values(Rule { basic, history }: &Rule) -> Result<(), BadSetting> {
    if basic.id.len() > 255 {
        return argument("A rule's ID has at most 255 bytes.");
    }
    let other_days = [basic.abort_uploads_after_days, history.past_days];
    if basic.expiry == Some(Expiry::AfterDays(0)) || other_days.contains(&Some(0)) {
        return argument("Days must be above zero.");
    }
    if history
        .past_kept
        .is_some_and(|kept| !(1..=MAX_KEPT_VERSIONS).contains(&kept))
    {
        return argument(format!("A rule can keep 1 to {MAX_KEPT_VERSIONS} noncurrent versions."));
    }
    Ok(())
}

fn check_actions(Rule { basic, history }: &Rule) -> Result<(), BadSetting> {
    let aborts_uploads = basic.abort_uploads_after_days.is_some();
    let removes_markers = history.lone_markers == Some(true);
    if basic.expiry.is_none() && !aborts_uploads && *history == HistoryActions::default() {
        return request("A rule needs at least one action.");
    }
    if aborts_uploads && basic.filters_objects() {
        return request("A rule that aborts uploads can filter only by prefix.");
    }
    if removes_markers && basic.filters_objects() {
        return request("A rule that removes expired delete markers can filter only by prefix.");
    }
    if removes_markers && basic.expiry.is_some() {
        return request("A rule that removes expired delete markers can have no days or date of expiry.");
    }
    if history.past_kept.is_some() && basic.bare_prefix {
        return request("A rule that keeps newer noncurrent versions needs a Filter.");
    }
    Ok(())
}

fn rule_bytes(Rule { basic, .. }: &Rule) -> usize {
    let tags: usize = basic.tags.iter().map(|(name, value)| name.len() + value.len()).sum();
    basic.id.len() + basic.prefix.len() + tags
}

pub(super) fn check_cors(rules: &[CorsRule]) -> Result<(), BadSetting> {
    for rule in rules {
        if let Some(method) = rule
            .methods
            .iter()
            .find(|method| !CORS_METHODS.contains(&method.as_str()))
        {
            return request(format!("A CORS rule cannot allow the method '{method}'."));
        }
        let mut patterns = rule.origins.iter().chain(&rule.headers);
        if let Some(pattern) = patterns.find(|pattern| pattern.matches('*').count() > 1) {
            return request(format!("'{pattern}' has more than one wildcard."));
        }
    }
    let bytes: usize = rules.iter().map(cors_bytes).sum();
    if rules.len() > MAX_CORS_RULES || bytes > MAX_CORS_BYTES {
        return request(format!(
            "A bucket may have {MAX_CORS_RULES} CORS rules, of {MAX_CORS_BYTES} bytes in all."
        ));
    }
    Ok(())
}

/// Even an empty text counts for one.
fn cors_bytes(rule: &CorsRule) -> usize {
    let lists = [&rule.origins, &rule.methods, &rule.headers, &rule.expose];
    let texts = lists.into_iter().flatten().chain(&rule.id);
    texts.map(|text| text.len() + 1).sum()
}
