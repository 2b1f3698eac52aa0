//! What a policy's conditions can learn of an ask.

use std::borrow::Cow;

use http::header::IF_NONE_MATCH;
use reweave_catalog::records::{LockMode, StoredObject};
use reweave_policy::{Action, Carrier, Fact, Facts};

use super::ask::{Ask, Signed, Stage};

const DAY_MILLIS: u64 = 86_400_000;

pub(super) struct Known<'a> {
    pub(super) ask: &'a Ask,
    pub(super) object: Option<&'a StoredObject>,
}

impl Facts for Known<'_> {
    fn values(&self, fact: &Fact) -> Vec<Cow<'_, str>> {
        match fact {
            Fact::RequestTagNames => self.ask.tags.keys().map(Cow::from).collect(),
            _ => Vec::from_iter(self.value(fact)),
        }
    }

    fn carrier(&self, fact: &Fact) -> Carrier {
        let stage = match fact {
            Fact::Header("if-match" | "if-none-match") => Stage::End,
            Fact::CopySource => Stage::Part,
            Fact::Header("x-amz-content-sha256") => return Carrier::EveryRequest,
            Fact::Header(name) if name.starts_with("x-amz-") => Stage::Start,
            Fact::RequestTag(_) | Fact::RequestTagNames => Stage::Start,
            Fact::LockMode | Fact::RetainUntil | Fact::RetentionDays | Fact::LegalHold => Stage::Start,
            _ => return Carrier::EveryRequest,
        };
        match self.ask.stage {
            Stage::Whole => Carrier::EveryRequest,
            own if own == stage => Carrier::ThisRequest,
            _ => Carrier::AnotherRequest,
        }
    }
}

impl Known<'_> {
    fn value(&self, fact: &Fact) -> Option<Cow<'_, str>> {
        let Self { ask, object } = self;
        let requester = &ask.requester;
        let retention = ask.lock.retention;
        Some(match fact {
            Fact::SourceAddress => requester.client.address?.to_string().into(),
            Fact::HasTls => requester.client.has_tls.to_string().into(),
            Fact::Now => (requester.arrived.0 / 1000).to_string().into(),
            Fact::SignedIn => match requester.signed? {
                Signed::Header => "REST-HEADER".into(),
                Signed::Query { .. } => "REST-QUERY-STRING".into(),
                Signed::Form { .. } => "POST".into(),
            },
            Fact::SignatureVersion => match requester.signed? {
                Signed::Query { is_v4: false } | Signed::Form { is_v4: false } => "AWS".into(),
                _ => "AWS4-HMAC-SHA256".into(),
            },
            Fact::Header("x-amz-acl") if ask.is_public => "public-read".into(),
            Fact::Header("if-match") => ask.if_match.as_ref()?.into(),
            // With an ETag it would meet a policy that is there to stop overwrites, and overwrite.
            Fact::Header("if-none-match") if requester.headers.get(IF_NONE_MATCH)? != "*" => return None,
            Fact::Header(name) => String::from_utf8_lossy(requester.headers.get(*name)?.as_bytes()),
            Fact::Parameter(name) => self.parameter(name)?,
            Fact::CopySource => ask.copy_source.as_ref()?.into(),
            Fact::Version => ask.version.as_ref()?.into(),
            Fact::ExistingTag(name) => (*object)?.attributes.tags.get(name)?.into(),
            Fact::RequestTag(name) => ask.tags.get(name)?.into(),
            Fact::LockMode => match retention?.mode {
                LockMode::Governance => "GOVERNANCE".into(),
                LockMode::Compliance => "COMPLIANCE".into(),
            },
            Fact::RetainUntil => (retention?.until.0 / 1000).to_string().into(),
            Fact::RetentionDays => {
                let left = retention?.until.0.saturating_sub(requester.arrived.0);
                left.div_ceil(DAY_MILLIS).to_string().into()
            }
            Fact::LegalHold => if ask.lock.legal_hold? { "ON" } else { "OFF" }.into(),
            _ => return None,
        })
    }

    /// Only a listing has any. Another request could add one that means nothing, just to meet a condition.
    fn parameter(&self, name: &str) -> Option<Cow<'_, str>> {
        let ask = self.ask;
        if let Some(prefix) = &ask.prefix {
            return (name == "prefix").then(|| prefix.into());
        }
        let is_listing = matches!(
            ask.action,
            Action::ListBucket | Action::ListBucketVersions | Action::ListBucketMultipartUploads
        );
        let query = ask.requester.uri.query().filter(|_| is_listing)?;
        let mut pairs = form_urlencoded::parse(query.as_bytes());
        pairs.find_map(|(named, value)| (named == name).then_some(value))
    }
}
