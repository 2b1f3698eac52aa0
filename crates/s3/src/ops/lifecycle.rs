//! Lifecycle rules as S3 writes them. The control loop applies them.

use std::collections::BTreeSet;

use reweave_catalog::records::{self, Bucket, Expiry, Object, Right, Time};
use s3s::{S3Request, S3Result, dto::*, s3_error};

use super::{
    Ops, Reply,
    attributes::{MAX_OBJECT_TAGS, tags_from_xml, tags_to_xml},
    get::http_date,
    reply, timestamp,
};

const MAX_RULES: usize = 1000;
/// Every request reads its bucket's record, rules and all.
const MAX_BYTES: usize = 256 << 10;
/// S3's default. No rule here has a transition, but Terraform waits until it reads back what it sent.
const LEAST_TRANSITION: &str = TransitionDefaultMinimumObjectSize::ALL_STORAGE_CLASSES_128K;

/// A rule's id, made fit for a header.
pub(super) fn escape(id: &str) -> String {
    const ESCAPED: &percent_encoding::AsciiSet = &percent_encoding::CONTROLS.add(b'"').add(b'%');
    percent_encoding::utf8_percent_encode(id, ESCAPED).to_string()
}

/// The `x-amz-expiration` header.
pub(super) fn expiration(bucket: &Bucket, key: &str, object: &Object) -> Option<String> {
    let (time, id) = bucket
        .lifecycle
        .iter()
        .filter_map(|rule| Some((rule.expires(key, object)?, &rule.id)))
        .min()?;
    Some(format!(
        "expiry-date=\"{}\", rule-id=\"{}\"",
        http_date(&timestamp(time)),
        escape(id)
    ))
}

fn days(days: Option<i32>) -> S3Result<u32> {
    days.and_then(|days| u32::try_from(days).ok())
        .filter(|&days| days > 0)
        .ok_or_else(|| s3_error!(InvalidArgument, "Days must be above zero."))
}

fn expiry(expiration: LifecycleExpiration) -> S3Result<Expiry> {
    match (
        expiration.days,
        expiration
            .date
            .map(|date| time::OffsetDateTime::from(date).unix_timestamp()),
    ) {
        _ if expiration.expired_object_delete_marker == Some(true) => {
            Err(s3_error!(NotImplemented, "Versioning is not supported."))
        }
        (Some(count), None) => days(Some(count)).map(Expiry::AfterDays),
        (None, Some(seconds)) if seconds >= 0 && seconds % 86_400 == 0 => Ok(Expiry::At(Time(seconds as u64 * 1000))),
        (None, Some(_)) => Err(s3_error!(InvalidArgument, "A date must be at midnight, UTC.")),
        _ => Err(s3_error!(MalformedXML, "An expiration has either Days or a Date.")),
    }
}

fn from_xml(rule: LifecycleRule) -> S3Result<records::LifecycleRule> {
    let moves = rule.transitions.is_some_and(|all| !all.is_empty())
        || rule.noncurrent_version_transitions.is_some_and(|all| !all.is_empty());
    if moves || rule.noncurrent_version_expiration.is_some() {
        return Err(s3_error!(
            NotImplemented,
            "Rules for transitions and for old versions are not supported."
        ));
    }
    let bare_prefix = rule.prefix.is_some();
    let LifecycleRuleFilter {
        and,
        object_size_greater_than,
        object_size_less_than,
        prefix,
        tag,
    } = match rule.filter {
        Some(_) if bare_prefix => return Err(s3_error!(MalformedXML, "A rule has a Prefix or a Filter, not both.")),
        None if !bare_prefix => return Err(s3_error!(MalformedXML, "A rule needs a Filter, even if an empty one.")),
        filter => filter.unwrap_or(LifecycleRuleFilter {
            prefix: rule.prefix,
            ..Default::default()
        }),
    };
    let terms = [
        and.is_some(),
        object_size_greater_than.is_some(),
        object_size_less_than.is_some(),
        prefix.is_some(),
        tag.is_some(),
    ];
    if terms.into_iter().filter(|&given| given).count() > 1 || !["Enabled", "Disabled"].contains(&rule.status.as_str())
    {
        return Err(s3_error!(
            MalformedXML,
            "A filter with several terms needs an And, and a status is Enabled or Disabled."
        ));
    }
    let and = and.unwrap_or(LifecycleRuleAndOperator {
        object_size_greater_than,
        object_size_less_than,
        prefix,
        tags: tag.map(|tag| vec![tag]),
    });
    let size = |size: Option<i64>| {
        size.map(u64::try_from)
            .transpose()
            .map_err(|_| s3_error!(InvalidArgument, "A size cannot be negative."))
    };
    let rule = records::LifecycleRule {
        id: rule
            .id
            .filter(|id| !id.is_empty())
            .unwrap_or_else(|| format!("{:016x}", rand::random::<u64>())),
        enabled: rule.status.as_str() == "Enabled",
        prefix: and.prefix.unwrap_or_default(),
        bare_prefix,
        tags: tags_from_xml(and.tags.unwrap_or_default(), MAX_OBJECT_TAGS)?,
        larger_than: size(and.object_size_greater_than)?,
        smaller_than: size(and.object_size_less_than)?,
        expiry: rule.expiration.map(expiry).transpose()?,
        abort_uploads_after_days: rule
            .abort_incomplete_multipart_upload
            .map(|abort| days(abort.days_after_initiation))
            .transpose()?,
    };
    let filters_objects = !rule.tags.is_empty() || rule.larger_than.or(rule.smaller_than).is_some();
    match (rule.expiry, rule.abort_uploads_after_days) {
        _ if rule.id.len() > 255 => Err(s3_error!(InvalidArgument, "A rule's ID has at most 255 bytes.")),
        (None, None) => Err(s3_error!(InvalidRequest, "A rule needs at least one action.")),
        (_, Some(_)) if filters_objects => Err(s3_error!(
            InvalidRequest,
            "A rule that aborts uploads can filter only by prefix."
        )),
        _ => Ok(rule),
    }
}

fn to_xml(rule: records::LifecycleRule) -> LifecycleRule {
    let (object_size_greater_than, object_size_less_than) = (
        rule.larger_than.map(|size| size as i64),
        rule.smaller_than.map(|size| size as i64),
    );
    let terms = rule.tags.len()
        + usize::from(!rule.prefix.is_empty())
        + rule.larger_than.iter().chain(&rule.smaller_than).count();
    let (prefix, mut tags) = (
        Some(rule.prefix.clone()).filter(|prefix| !prefix.is_empty() || terms == 0),
        tags_to_xml(&rule.tags),
    );
    let filter = if terms > 1 {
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
    };
    LifecycleRule {
        abort_incomplete_multipart_upload: (rule.abort_uploads_after_days).map(|days| AbortIncompleteMultipartUpload {
            days_after_initiation: Some(days as i32),
        }),
        expiration: rule.expiry.map(|expiry| match expiry {
            Expiry::AfterDays(days) => LifecycleExpiration {
                days: Some(days as i32),
                ..Default::default()
            },
            Expiry::At(time) => LifecycleExpiration {
                date: Some(timestamp(time)),
                ..Default::default()
            },
        }),
        filter: (!rule.bare_prefix).then_some(filter),
        id: Some(rule.id),
        noncurrent_version_expiration: None,
        noncurrent_version_transitions: None,
        prefix: rule.bare_prefix.then_some(rule.prefix),
        status: ExpirationStatus::from_static(if rule.enabled { "Enabled" } else { "Disabled" }),
        transitions: None,
    }
}

pub(super) async fn put(
    ops: &Ops,
    request: S3Request<PutBucketLifecycleConfigurationInput>,
) -> Reply<PutBucketLifecycleConfigurationOutput> {
    // Without transitions, both of S3's values mean the same.
    let known = [
        LEAST_TRANSITION,
        TransitionDefaultMinimumObjectSize::VARIES_BY_STORAGE_CLASS,
    ];
    if request
        .input
        .transition_default_minimum_object_size
        .is_some_and(|least| !known.contains(&least.as_str()))
    {
        return Err(s3_error!(
            InvalidArgument,
            "The minimum object size for transitions is {}.",
            known.join(" or ")
        ));
    }
    let given = request
        .input
        .lifecycle_configuration
        .ok_or_else(|| s3_error!(MalformedXML, "The request has no rules."))?;
    let rules: Vec<_> = given.rules.into_iter().map(from_xml).collect::<S3Result<_>>()?;
    let texts = rules.iter().flat_map(|rule| {
        [&rule.id, &rule.prefix]
            .into_iter()
            .chain(rule.tags.keys())
            .chain(rule.tags.values())
    });
    if rules.len() > MAX_RULES || texts.map(String::len).sum::<usize>() > MAX_BYTES {
        return Err(s3_error!(
            InvalidArgument,
            "A bucket may have {MAX_RULES} lifecycle rules, of {MAX_BYTES} bytes in all."
        ));
    }
    if rules.iter().map(|rule| &rule.id).collect::<BTreeSet<_>>().len() < rules.len() {
        return Err(s3_error!(InvalidArgument, "Each rule needs its own ID."));
    }
    ops.change_bucket::<()>(&request.credentials, &request.input.bucket, |bucket| {
        bucket.lifecycle = rules.clone()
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
    let rules = ops
        .bucket(&request.credentials, &request.input.bucket, Right::Read)
        .await?
        .record
        .lifecycle;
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
    ops.change_bucket(&request.credentials, &request.input.bucket, |bucket| {
        bucket.lifecycle.clear()
    })
    .await
}
