//! What a condition can ask about a request.

use std::borrow::Cow;

/// What the evaluator's caller knows of one request.
pub trait Facts {
    /// None if the request has no such thing. Only [`Fact::RequestTagNames`] has several.
    fn values(&self, fact: &Fact) -> Vec<Cow<'_, str>>;

    fn carrier(&self, _fact: &Fact) -> Carrier {
        Carrier::EveryRequest
    }
}

/// Which requests of a multipart upload have a fact. A condition on it is judged only there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Carrier {
    EveryRequest,
    ThisRequest,
    AnotherRequest,
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fact {
    SourceAddress,
    /// `true` or `false`.
    HasTls,
    /// In seconds since 1970.
    Now,
    /// `REST-HEADER`, `REST-QUERY-STRING` or `POST`.
    SignedIn,
    /// `AWS4-HMAC-SHA256` or `AWS`.
    SignatureVersion,
    /// By its name, in lower case.
    Header(&'static str),
    /// A listing's, by its name in the query.
    Parameter(&'static str),
    /// As `BUCKET/KEY`, decoded.
    CopySource,
    Version,
    ExistingTag(String),
    RequestTag(String),
    RequestTagNames,
    /// What the request sets, in its headers or its body.
    LockMode,
    /// In seconds since 1970.
    RetainUntil,
    RetentionDays,
    LegalHold,
}

/// What a condition names. The evaluator knows some itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum ConditionKey {
    UserName,
    UserId,
    PrincipalArn,
    Fact(Fact),
}

/// The headers that a policy names as `s3:HEADER`.
const HEADERS: [&str; 16] = [
    "if-match",
    "if-none-match",
    "x-amz-acl",
    "x-amz-content-sha256",
    "x-amz-grant-full-control",
    "x-amz-grant-read",
    "x-amz-grant-read-acp",
    "x-amz-grant-write",
    "x-amz-grant-write-acp",
    "x-amz-metadata-directive",
    "x-amz-object-ownership",
    "x-amz-server-side-encryption",
    "x-amz-server-side-encryption-aws-kms-key-id",
    "x-amz-server-side-encryption-customer-algorithm",
    "x-amz-storage-class",
    "x-amz-website-redirect-location",
];

impl ConditionKey {
    /// Case counts only in the name of a tag.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (name, tag) = match text.split_once('/') {
            Some((name, tag)) => (name, Some(tag)),
            None => (text, None),
        };
        let fact = match (name.to_ascii_lowercase().as_str(), tag) {
            ("aws:username", None) => return Some(Self::UserName),
            ("aws:userid", None) => return Some(Self::UserId),
            ("aws:principalarn", None) => return Some(Self::PrincipalArn),
            ("s3:existingobjecttag", Some(tag)) => Fact::ExistingTag(tag.into()),
            ("s3:requestobjecttag", Some(tag)) => Fact::RequestTag(tag.into()),
            (name, None) => plain_fact(name)?,
            (_, Some(_)) => return None,
        };
        Some(Self::Fact(fact))
    }
}

fn plain_fact(name: &str) -> Option<Fact> {
    Some(match name {
        "aws:currenttime" | "aws:epochtime" => Fact::Now,
        "aws:referer" => Fact::Header("referer"),
        "aws:securetransport" => Fact::HasTls,
        "aws:sourceip" => Fact::SourceAddress,
        "aws:useragent" => Fact::Header("user-agent"),
        "s3:authtype" => Fact::SignedIn,
        "s3:delimiter" => Fact::Parameter("delimiter"),
        "s3:max-keys" => Fact::Parameter("max-keys"),
        "s3:object-lock-legal-hold" => Fact::LegalHold,
        "s3:object-lock-mode" => Fact::LockMode,
        "s3:object-lock-remaining-retention-days" => Fact::RetentionDays,
        "s3:object-lock-retain-until-date" => Fact::RetainUntil,
        "s3:prefix" => Fact::Parameter("prefix"),
        "s3:requestobjecttagkeys" => Fact::RequestTagNames,
        "s3:signatureversion" => Fact::SignatureVersion,
        "s3:versionid" => Fact::Version,
        "s3:x-amz-copy-source" => Fact::CopySource,
        _ => {
            let header = name.strip_prefix("s3:")?;
            Fact::Header(HEADERS.into_iter().find(|known| *known == header)?)
        }
    })
}
