//! A request's `If-` conditions on an object.

use http::{HeaderMap, header};
use reweave_catalog::{Latest, records::StoredObject};
use s3s::{
    S3Error, S3Result,
    dto::{ETagCondition, Timestamp},
    s3_error,
};

use super::{context::no_such_key, reply::etag};
use crate::format::timestamp;

fn matches(condition: &ETagCondition, object: &StoredObject) -> bool {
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
            let Some(value) = headers.get(name) else {
                return Ok(None);
            };
            match ETagCondition::parse_http_header(value.as_bytes()) {
                Ok(condition) => Ok(Some(condition)),
                Err(_) => Err(s3_error!(InvalidArgument, "A condition is not an ETag or *.")),
            }
        };
        Ok(Self {
            if_match: parse(header::IF_MATCH)?,
            if_none_match: parse(header::IF_NONE_MATCH)?,
        })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.if_match.is_none() && self.if_none_match.is_none()
    }

    /// Whether it asks just that the key is new.
    pub(super) fn is_only_absence(&self) -> bool {
        self.if_match.is_none() && matches!(self.if_none_match, Some(ETagCondition::Any))
    }

    /// A key whose latest version is a delete marker counts as absent.
    pub(super) fn check(&self, latest: &Latest) -> S3Result<()> {
        match (latest.current(), &self.if_match, &self.if_none_match) {
            (None, Some(_), _) => Err(no_such_key()),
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
    pub(super) fn is_empty(&self) -> bool {
        self.if_match.is_none()
            && self.if_none_match.is_none()
            && self.if_modified_since.is_none()
            && self.if_unmodified_since.is_none()
    }

    /// For the source of a copy, which has no Not Modified to answer with.
    pub(super) fn require(&self, object: &StoredObject) -> S3Result<()> {
        if self.is_modified(object)? {
            Ok(())
        } else {
            Err(failed())
        }
    }

    /// Whether the client lacks this version. As in HTTP, a condition on the ETag overrides the one on the time.
    pub(super) fn is_modified(&self, object: &StoredObject) -> S3Result<bool> {
        let modified_since = |time: &Timestamp| timestamp(object.modified) > *time;
        let holds = match (self.if_match, self.if_unmodified_since) {
            (Some(wanted), _) => matches(wanted, object),
            (None, Some(time)) => !modified_since(time),
            (None, None) => true,
        };
        if !holds {
            return Err(failed());
        }
        Ok(match (self.if_none_match, self.if_modified_since) {
            (Some(had), _) => !matches(had, object),
            (None, Some(time)) => modified_since(time),
            (None, None) => true,
        })
    }
}
