//! A Bucket's spec as the settings that its bucket is to have.

use reweave_catalog::records::{self, BucketLock, Expiry, HistoryActions, MasterKey, RetentionPeriod, Rule, Time};
use reweave_control::BucketSettings;
use reweave_types::Size;

use crate::{
    api::bucket::{BucketSpec, CorsRule, DefaultRetention, LifecycleRule, LockMode, ObjectLock, Versioning},
    config::{master_key, parse_optional},
    problem::{Problem, Reason},
};

/// Just the quota, given the `most` that the cluster allows, and why that is not the one that the spec names.
pub(super) fn quota(spec: &BucketSpec, most: Option<u64>) -> (BucketSettings, Result<(), Problem>) {
    let named = match spec.quota.as_deref() {
        Some("none") => Ok(Some(None)),
        _ => parse_optional("quota", &spec.quota).map(|size| size.map(|Size(bytes)| Some(bytes))),
    };
    let checked = named.and_then(|named| match (named, most) {
        (Some(quota), Some(most)) if quota.is_none_or(|bytes| bytes > most) => {
            let why = format!("spec.quota: the StorageCluster allows a bucket at most {}", Size(most));
            Err(Problem::new(Reason::InvalidSpec, why))
        }
        _ => Ok(named),
    });
    let mut settings = BucketSettings::default();
    settings.quota = checked.clone().ok().flatten().or(most.map(Some));
    (settings, checked.map(drop))
}

/// `None` leaves the bucket's default as it is.
pub(super) fn encryption(spec: &BucketSpec) -> Result<Option<Option<MasterKey>>, Problem> {
    spec.encryption
        .as_ref()
        .map(|name| master_key("encryption", name))
        .transpose()
}

/// All but those two.
pub(super) fn of(spec: &BucketSpec) -> Result<BucketSettings, Problem> {
    let mut settings = BucketSettings::default();
    settings.versioning = match spec.versioning {
        Some(Versioning::Suspended) => Some(records::Versioning::Suspended),
        Some(Versioning::Enabled) => Some(records::Versioning::Enabled),
        None => spec.object_lock.is_some().then_some(records::Versioning::Enabled),
    };
    settings.lock = spec.object_lock.as_ref().map(lock);
    if let Some(rules) = &spec.lifecycle {
        let rules = rules.iter().map(lifecycle_rule).collect::<Result<_, _>>();
        settings.lifecycle = Some(rules.map_err(|why| Problem::new(Reason::InvalidSpec, why))?);
    }
    settings.cors = spec.cors.as_ref().map(|rules| rules.iter().map(cors_rule).collect());
    settings.policy = spec
        .policy
        .clone()
        .map(|text| Some(text).filter(|text| !text.trim().is_empty()));
    Ok(settings)
}

fn lock(spec: &ObjectLock) -> BucketLock {
    let default = |spec: &DefaultRetention| records::DefaultRetention {
        mode: match spec.mode {
            LockMode::Governance => records::LockMode::Governance,
            LockMode::Compliance => records::LockMode::Compliance,
        },
        period: match spec.years {
            Some(years) => RetentionPeriod::Years(years),
            None => RetentionPeriod::Days(spec.days.unwrap_or(0)),
        },
    };
    BucketLock {
        default: spec.default_retention.as_ref().map(default),
    }
}

fn lifecycle_rule(spec: &LifecycleRule) -> Result<Rule, String> {
    let midnight = |date: &String| {
        let time = format!("{date}T00:00:00Z").parse::<Time>();
        time.map_err(|_| format!("the lifecycle rule {:?} expires on {date}, which is no date", spec.id))
    };
    let date = spec.expire_on.as_ref().map(midnight).transpose()?;
    let basic = records::LifecycleRule {
        id: spec.id.clone(),
        enabled: !spec.disabled,
        prefix: spec.prefix.clone().unwrap_or_default(),
        bare_prefix: false,
        tags: spec.tags.clone().unwrap_or_default(),
        larger_than: spec.larger_than,
        smaller_than: spec.smaller_than,
        expiry: spec.expire_after_days.map(Expiry::AfterDays).or(date.map(Expiry::At)),
        abort_uploads_after_days: spec.abort_uploads_after_days,
    };
    let history = HistoryActions {
        past_days: spec.noncurrent_days,
        past_kept: spec.keep_noncurrent,
        lone_markers: spec.remove_expired_markers.then_some(true),
    };
    Ok(Rule { basic, history })
}

fn cors_rule(spec: &CorsRule) -> records::CorsRule {
    records::CorsRule {
        id: None,
        origins: spec.origins.clone(),
        methods: spec.methods.clone(),
        headers: spec.headers.clone(),
        expose: spec.expose_headers.clone(),
        max_age_seconds: spec.max_age_seconds,
    }
}
