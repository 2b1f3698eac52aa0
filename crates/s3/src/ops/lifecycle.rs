//! Lifecycle rules as S3 writes them. The control loop applies them.

use std::collections::BTreeSet;

use reweave_catalog::records::{self, Expiry, Right, Time};
use s3s::{S3Request, S3Result, dto::*, s3_error};

use super::{
    attributes::{MAX_OBJECT_TAGS, tags_from_xml, tags_to_xml},
    commit,
    context::Ops,
    reply::{Reply, reply},
};
use crate::format::timestamp;

const MAX_RULES: usize = 1000;
/// Every request reads its bucket's record, rules and all.
const MAX_BYTES: usize = 256 << 10;
/// S3's default. No rule here has a transition, but Terraform waits until it reads back what it sent.
const LEAST_TRANSITION: &str = TransitionDefaultMinimumObjectSize::ALL_STORAGE_CLASSES_128K;

pub(super) async fn put(
    ops: &Ops,
    request: S3Request<PutBucketLifecycleConfigurationInput>,
) -> Reply<PutBucketLifecycleConfigurationOutput> {
    let S3Request { input, credentials, .. } = request;
    if let Some(least) = &input.transition_default_minimum_object_size {
        check_least_transition(least.as_str())?;
    }
    let Some(given) = input.lifecycle_configuration else {
        return Err(s3_error!(MalformedXML, "The request has no rules."));
    };
    let rules: Vec<_> = given.rules.into_iter().map(from_xml).collect::<S3Result<_>>()?;
    check_together(&rules)?;

    commit::change_bucket(ops, &credentials, &input.bucket, |bucket| {
        bucket.lifecycle = rules.clone();
    })
    .await?;
    reply(PutBucketLifecycleConfigurationOutput {
        transition_default_minimum_object_size: Some(TransitionDefaultMinimumObjectSize::from_static(LEAST_TRANSITION)),
    })
}

pub(super) async fn get(
    ops: &Ops,
    request: S3Request<GetBucketLifecycleConfigurationInput>,
) -> Reply<GetBucketLifecycleConfigurationOutput> {
    let S3Request { input, credentials, .. } = request;
    let bucket = ops.bucket(&credentials, &input.bucket, Right::Read).await?;
    let rules = bucket.lifecycle.clone();
    if rules.is_empty() {
        return Err(s3_error!(
            NoSuchLifecycleConfiguration,
            "The bucket has no lifecycle rules."
        ));
    }
    reply(GetBucketLifecycleConfigurationOutput {
        rules: Some(rules.into_iter().map(to_xml).collect()),
        transition_default_minimum_object_size: Some(TransitionDefaultMinimumObjectSize::from_static(LEAST_TRANSITION)),
    })
}

pub(super) async fn delete(
    ops: &Ops,
    request: S3Request<DeleteBucketLifecycleInput>,
) -> Reply<DeleteBucketLifecycleOutput> {
    let S3Request { input, credentials, .. } = request;
    commit::change_bucket(ops, &credentials, &input.bucket, |bucket| bucket.lifecycle.clear()).await?;
    reply(DeleteBucketLifecycleOutput::default())
}

/// Without transitions, both of S3's values mean the same.
fn check_least_transition(least: &str) -> S3Result<()> {
    let known = [
        LEAST_TRANSITION,
        TransitionDefaultMinimumObjectSize::VARIES_BY_STORAGE_CLASS,
    ];
    if !known.contains(&least) {
        return Err(s3_error!(
            InvalidArgument,
            "The minimum object size for transitions is {}.",
            known.join(" or ")
        ));
    }
    Ok(())
}

fn check_together(rules: &[records::LifecycleRule]) -> S3Result<()> {
    let bytes: usize = rules.iter().map(text_bytes).sum();
    if rules.len() > MAX_RULES || bytes > MAX_BYTES {
        return Err(s3_error!(
            InvalidArgument,
            "A bucket may have {MAX_RULES} lifecycle rules, of {MAX_BYTES} bytes in all."
        ));
    }
    let ids: BTreeSet<_> = rules.iter().map(|rule| &rule.id).collect();
    if ids.len() < rules.len() {
        return Err(s3_error!(InvalidArgument, "Each rule needs its own ID."));
    }
    Ok(())
}

fn text_bytes(rule: &records::LifecycleRule) -> usize {
    let tags: usize = rule.tags.iter().map(|(name, value)| name.len() + value.len()).sum();
    rule.id.len() + rule.prefix.len() + tags
}

fn from_xml(xml: LifecycleRule) -> S3Result<records::LifecycleRule> {
    let has_transitions = xml.transitions.is_some_and(|all| !all.is_empty())
        || xml.noncurrent_version_transitions.is_some_and(|all| !all.is_empty());
    if has_transitions || xml.noncurrent_version_expiration.is_some() {
        return Err(s3_error!(
            NotImplemented,
            "Rules for transitions and for old versions are not supported."
        ));
    }

    let bare_prefix = xml.prefix.is_some();
    let filter = match (xml.filter, xml.prefix) {
        (Some(filter), None) => filter,
        (None, Some(prefix)) => LifecycleRuleFilter {
            prefix: Some(prefix),
            ..Default::default()
        },
        (Some(_), Some(_)) => return Err(s3_error!(MalformedXML, "A rule has a Prefix or a Filter, not both.")),
        (None, None) => return Err(s3_error!(MalformedXML, "A rule needs a Filter, even if an empty one.")),
    };
    let status = xml.status.as_str();
    if count_elements(&filter) > 1 || !["Enabled", "Disabled"].contains(&status) {
        return Err(s3_error!(
            MalformedXML,
            "A filter with several terms needs an And, and a status is Enabled or Disabled."
        ));
    }

    let terms = terms_of(filter);
    let id = match xml.id {
        Some(id) if !id.is_empty() => id,
        _ => format!("{:016x}", rand::random::<u64>()),
    };
    let abort = xml.abort_incomplete_multipart_upload;
    let rule = records::LifecycleRule {
        id,
        enabled: status == "Enabled",
        prefix: terms.prefix.unwrap_or_default(),
        bare_prefix,
        tags: tags_from_xml(terms.tags.unwrap_or_default(), MAX_OBJECT_TAGS)?,
        larger_than: terms.object_size_greater_than.map(size).transpose()?,
        smaller_than: terms.object_size_less_than.map(size).transpose()?,
        expiry: xml.expiration.map(expiry_from_xml).transpose()?,
        abort_uploads_after_days: abort.map(|abort| days(abort.days_after_initiation)).transpose()?,
    };
    check_rule(&rule)?;
    Ok(rule)
}

fn count_elements(filter: &LifecycleRuleFilter) -> usize {
    let given = [
        filter.and.is_some(),
        filter.object_size_greater_than.is_some(),
        filter.object_size_less_than.is_some(),
        filter.prefix.is_some(),
        filter.tag.is_some(),
    ];
    given.into_iter().filter(|&given| given).count()
}

/// A filter's terms, whether or not it wraps them in an `And`.
fn terms_of(filter: LifecycleRuleFilter) -> LifecycleRuleAndOperator {
    filter.and.unwrap_or(LifecycleRuleAndOperator {
        object_size_greater_than: filter.object_size_greater_than,
        object_size_less_than: filter.object_size_less_than,
        prefix: filter.prefix,
        tags: filter.tag.map(|tag| vec![tag]),
    })
}

fn check_rule(rule: &records::LifecycleRule) -> S3Result<()> {
    if rule.id.len() > 255 {
        return Err(s3_error!(InvalidArgument, "A rule's ID has at most 255 bytes."));
    }
    let aborts_uploads = rule.abort_uploads_after_days.is_some();
    if rule.expiry.is_none() && !aborts_uploads {
        return Err(s3_error!(InvalidRequest, "A rule needs at least one action."));
    }
    let filters_objects = !rule.tags.is_empty() || rule.larger_than.is_some() || rule.smaller_than.is_some();
    if aborts_uploads && filters_objects {
        return Err(s3_error!(
            InvalidRequest,
            "A rule that aborts uploads can filter only by prefix."
        ));
    }
    Ok(())
}

fn size(size: i64) -> S3Result<u64> {
    u64::try_from(size).map_err(|_| s3_error!(InvalidArgument, "A size cannot be negative."))
}

fn days(days: Option<i32>) -> S3Result<u32> {
    match days {
        Some(days) if days > 0 => Ok(days as u32),
        _ => Err(s3_error!(InvalidArgument, "Days must be above zero.")),
    }
}

fn expiry_from_xml(expiration: LifecycleExpiration) -> S3Result<Expiry> {
    if expiration.expired_object_delete_marker == Some(true) {
        return Err(s3_error!(NotImplemented, "Versioning is not supported."));
    }
    match (expiration.days, expiration.date) {
        (Some(count), None) => days(Some(count)).map(Expiry::AfterDays),
        (None, Some(date)) => midnight(date).map(Expiry::At),
        _ => Err(s3_error!(MalformedXML, "An expiration has either Days or a Date.")),
    }
}

fn midnight(date: Timestamp) -> S3Result<Time> {
    let seconds = time::OffsetDateTime::from(date).unix_timestamp();
    if seconds < 0 || seconds % 86_400 != 0 {
        return Err(s3_error!(InvalidArgument, "A date must be at midnight, UTC."));
    }
    Ok(Time(seconds as u64 * 1000))
}

fn to_xml(rule: records::LifecycleRule) -> LifecycleRule {
    let abort = |days: u32| AbortIncompleteMultipartUpload {
        days_after_initiation: Some(days as i32),
    };
    LifecycleRule {
        abort_incomplete_multipart_upload: rule.abort_uploads_after_days.map(abort),
        expiration: rule.expiry.map(expiry_to_xml),
        filter: if rule.bare_prefix {
            None
        } else {
            Some(filter_to_xml(&rule))
        },
        id: Some(rule.id),
        noncurrent_version_expiration: None,
        noncurrent_version_transitions: None,
        prefix: rule.bare_prefix.then_some(rule.prefix),
        status: ExpirationStatus::from_static(if rule.enabled { "Enabled" } else { "Disabled" }),
        transitions: None,
    }
}

fn filter_to_xml(rule: &records::LifecycleRule) -> LifecycleRuleFilter {
    let terms = rule.tags.len()
        + usize::from(!rule.prefix.is_empty())
        + usize::from(rule.larger_than.is_some())
        + usize::from(rule.smaller_than.is_some());
    let object_size_greater_than = rule.larger_than.map(|size| size as i64);
    let object_size_less_than = rule.smaller_than.map(|size| size as i64);
    // An empty prefix is shown only in a filter that has nothing else.
    let prefix = if rule.prefix.is_empty() && terms > 0 {
        None
    } else {
        Some(rule.prefix.clone())
    };
    let mut tags = tags_to_xml(&rule.tags);

    if terms > 1 {
        let and = LifecycleRuleAndOperator {
            object_size_greater_than,
            object_size_less_than,
            prefix,
            tags: Some(tags),
        };
        LifecycleRuleFilter {
            and: Some(and),
            ..Default::default()
        }
    } else {
        LifecycleRuleFilter {
            and: None,
            object_size_greater_than,
            object_size_less_than,
            prefix,
            tag: tags.pop(),
        }
    }
}

fn expiry_to_xml(expiry: Expiry) -> LifecycleExpiration {
    match expiry {
        Expiry::AfterDays(days) => LifecycleExpiration {
            days: Some(days as i32),
            ..Default::default()
        },
        Expiry::At(time) => LifecycleExpiration {
            date: Some(timestamp(time)),
            ..Default::default()
        },
    }
}
