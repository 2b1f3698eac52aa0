//! Lifecycle rules as S3 writes them. The control loop applies them.

use reweave_catalog::records::{self, Expiry, HistoryActions, Rule, Time};
use s3s::{S3Request, S3Result, dto::*, s3_error};

use super::{
    attributes::{MAX_OBJECT_TAGS, tags_from_xml, tags_to_xml},
    commit,
    context::Ops,
    reply::{Reply, reply},
};
use crate::{access::Ask, format::timestamp};

/// S3's default. No rule here has a transition, but Terraform waits until it reads back what it sent.
const LEAST_TRANSITION: &str = TransitionDefaultMinimumObjectSize::ALL_STORAGE_CLASSES_128K;

pub(super) async fn put(
    ops: &Ops,
    ask: Ask,
    request: S3Request<PutBucketLifecycleConfigurationInput>,
) -> Reply<PutBucketLifecycleConfigurationOutput> {
    let input = request.input;
    if let Some(least) = &input.transition_default_minimum_object_size {
        check_least_transition(least.as_str())?;
    }
    let Some(given) = input.lifecycle_configuration else {
        return Err(s3_error!(MalformedXML, "The request has no rules."));
    };
    let rules: Vec<_> = given.rules.into_iter().map(from_xml).collect::<S3Result<_>>()?;

    commit::change_settings(ops, ask, |bucket| bucket.set_rules(&rules)).await?;
    reply(PutBucketLifecycleConfigurationOutput {
        transition_default_minimum_object_size: Some(TransitionDefaultMinimumObjectSize::from_static(LEAST_TRANSITION)),
    })
}

pub(super) async fn get(
    ops: &Ops,
    ask: Ask,
    _: S3Request<GetBucketLifecycleConfigurationInput>,
) -> Reply<GetBucketLifecycleConfigurationOutput> {
    let bucket = ops.bucket(ask).await?;
    let rules = bucket.rules();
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
    ask: Ask,
    _: S3Request<DeleteBucketLifecycleInput>,
) -> Reply<DeleteBucketLifecycleOutput> {
    commit::change_settings(ops, ask, |bucket| bucket.set_rules(&[])).await?;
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

fn from_xml(xml: LifecycleRule) -> S3Result<Rule> {
    let has_transitions = xml.transitions.is_some_and(|all| !all.is_empty())
        || xml.noncurrent_version_transitions.is_some_and(|all| !all.is_empty());
    if has_transitions {
        return Err(s3_error!(
            NotImplemented,
            "There is one storage class, so a rule can have no transition."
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
    let (expiry, lone_markers) = xml.expiration.map(expiration_from_xml).transpose()?.unwrap_or_default();
    let basic = records::LifecycleRule {
        id,
        enabled: status == "Enabled",
        prefix: terms.prefix.unwrap_or_default(),
        bare_prefix,
        tags: tags_from_xml(terms.tags.unwrap_or_default(), MAX_OBJECT_TAGS)?,
        larger_than: terms.object_size_greater_than.map(size).transpose()?,
        smaller_than: terms.object_size_less_than.map(size).transpose()?,
        expiry,
        abort_uploads_after_days: abort.map(|abort| abort.days_after_initiation.map_or(0, count)),
    };
    let past = xml.noncurrent_version_expiration.map(past_from_xml).transpose()?;
    let history = HistoryActions {
        lone_markers,
        ..past.unwrap_or_default()
    };
    Ok(Rule { basic, history })
}

fn past_from_xml(xml: NoncurrentVersionExpiration) -> S3Result<HistoryActions> {
    if xml.noncurrent_days.is_none() && xml.newer_noncurrent_versions.is_none() {
        return Err(s3_error!(
            MalformedXML,
            "A NoncurrentVersionExpiration needs NoncurrentDays, NewerNoncurrentVersions or both."
        ));
    }
    Ok(HistoryActions {
        past_days: xml.noncurrent_days.map(count),
        past_kept: xml.newer_noncurrent_versions.map(count),
        lone_markers: None,
    })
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

fn size(size: i64) -> S3Result<u64> {
    u64::try_from(size).map_err(|_| s3_error!(InvalidArgument, "A size cannot be negative."))
}

/// A negative one becomes 0, which no rule may have either.
fn count(number: i32) -> u32 {
    number.try_into().unwrap_or(0)
}

/// Also says whether lone markers go.
fn expiration_from_xml(xml: LifecycleExpiration) -> S3Result<(Option<Expiry>, Option<bool>)> {
    match (xml.days, xml.date, xml.expired_object_delete_marker) {
        (Some(days), None, None | Some(false)) => Ok((Some(Expiry::AfterDays(count(days))), None)),
        (None, Some(date), None | Some(false)) => Ok((Some(Expiry::At(midnight(date)?)), None)),
        (None, None, Some(removes)) => Ok((None, Some(removes))),
        _ => Err(s3_error!(
            MalformedXML,
            "An expiration has one of Days, Date and ExpiredObjectDeleteMarker."
        )),
    }
}

fn midnight(date: Timestamp) -> S3Result<Time> {
    let seconds = time::OffsetDateTime::from(date).unix_timestamp();
    if seconds < 0 || seconds % 86_400 != 0 {
        return Err(s3_error!(InvalidArgument, "A date must be at midnight, UTC."));
    }
    Ok(Time(seconds as u64 * 1000))
}

fn to_xml(whole: Rule) -> LifecycleRule {
    let past = whole.ends_past_versions().then(|| NoncurrentVersionExpiration {
        newer_noncurrent_versions: whole.history.past_kept.map(|kept| kept as i32),
        noncurrent_days: whole.history.past_days.map(|days| days as i32),
    });
    let of_markers = whole.history.lone_markers.map(|removes| LifecycleExpiration {
        expired_object_delete_marker: Some(removes),
        ..Default::default()
    });
    let rule = whole.basic;
    let abort = |days: u32| AbortIncompleteMultipartUpload {
        days_after_initiation: Some(days as i32),
    };
    LifecycleRule {
        abort_incomplete_multipart_upload: rule.abort_uploads_after_days.map(abort),
        expiration: rule.expiry.map(expiry_to_xml).or(of_markers),
        filter: if rule.bare_prefix {
            None
        } else {
            Some(filter_to_xml(&rule))
        },
        id: Some(rule.id),
        noncurrent_version_expiration: past,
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
