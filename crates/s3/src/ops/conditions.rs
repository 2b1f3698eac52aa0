use http::{HeaderMap, header};
use reweave_catalog::records::Object;
use s3s::{
    S3Error, S3Result,
    dto::{ETagCondition, Timestamp},
    s3_error,
};

use super::{etag, timestamp};

fn matches(condition: &ETagCondition, object: &Object) -> bool {
    condition
        .as_etag()
        .is_none_or(|wanted| wanted.value() == etag(object).value())
}

pub(super) fn failed() -> S3Error {
    s3_error!(PreconditionFailed, "At least one of the preconditions does not hold.")
}

#[derive(Default)]
pub(super) struct Write {
    pub(super) if_match: Option<ETagCondition>,
    pub(super) if_none_match: Option<ETagCondition>,
}

impl Write {
    /// For CopyObject, whose input in s3s lacks the conditions on its destination.
    pub(super) fn from_headers(headers: &HeaderMap) -> S3Result<Self> {
        let parse = |name| {
            let parsed = headers
                .get(name)
                .map(|value| ETagCondition::parse_http_header(value.as_bytes()))
                .transpose();
            parsed.map_err(|_| s3_error!(InvalidArgument, "A condition is not an ETag or *."))
        };
        Ok(Self {
            if_match: parse(header::IF_MATCH)?,
            if_none_match: parse(header::IF_NONE_MATCH)?,
        })
    }

    pub(super) fn is_some(&self) -> bool {
        self.if_match.is_some() || self.if_none_match.is_some()
    }

    pub(super) fn check(&self, old: Option<&Object>) -> S3Result<()> {
        match (old, &self.if_match, &self.if_none_match) {
            (None, Some(_), _) => Err(s3_error!(NoSuchKey, "The key does not exist.")),
            (Some(old), Some(wanted), _) if !matches(wanted, old) => Err(failed()),
            (Some(old), _, Some(unwanted)) if matches(unwanted, old) => Err(failed()),
            _ => Ok(()),
        }
    }
}

pub(super) struct Read<'a> {
    pub(super) if_match: &'a Option<ETagCondition>,
    pub(super) if_none_match: &'a Option<ETagCondition>,
    pub(super) if_modified_since: &'a Option<Timestamp>,
    pub(super) if_unmodified_since: &'a Option<Timestamp>,
}

impl Read<'_> {
    pub(super) fn is_some(&self) -> bool {
        self.if_match.is_some()
            || self.if_none_match.is_some()
            || self.if_modified_since.is_some()
            || self.if_unmodified_since.is_some()
    }

    /// For the source of a copy, which has no Not Modified to answer with.
    pub(super) fn require(&self, object: &Object) -> S3Result<()> {
        if self.is_news(object)? { Ok(()) } else { Err(failed()) }
    }

    /// Whether the client lacks this version. As in HTTP, a condition on the ETag overrides the one on the time.
    pub(super) fn is_news(&self, object: &Object) -> S3Result<bool> {
        let since = |time: &Timestamp| timestamp(object.modified) > *time;
        let holds = self.if_match.as_ref().map_or_else(
            || !self.if_unmodified_since.as_ref().is_some_and(since),
            |wanted| matches(wanted, object),
        );
        let news = self.if_none_match.as_ref().map_or_else(
            || self.if_modified_since.as_ref().is_none_or(since),
            |had| !matches(had, object),
        );
        if holds { Ok(news) } else { Err(failed()) }
    }
}
