//! Who asks, and whom a statement is about.

use crate::json::Json;

/// A cluster is one account. Names may also leave it out.
pub const ACCOUNT: &str = "000000000000";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Identity<'a> {
    Anonymous,
    Root,
    /// An access key. `id` is its first, which a rotation does not change.
    Key {
        name: &'a str,
        id: &'a str,
    },
    /// A session that a token has got from the key with this name.
    Role {
        name: &'a str,
        id: &'a str,
    },
}

impl<'a> Identity<'a> {
    pub(crate) fn name(self) -> Option<&'a str> {
        match self {
            Self::Key { name, .. } | Self::Role { name, .. } => Some(name),
            Self::Anonymous | Self::Root => None,
        }
    }

    pub(crate) fn id(self) -> Option<&'a str> {
        match self {
            Self::Key { id, .. } | Self::Role { id, .. } => Some(id),
            Self::Root => Some(ACCOUNT),
            Self::Anonymous => None,
        }
    }

    pub fn arn(self) -> Option<String> {
        match self {
            Self::Anonymous => None,
            Self::Root => Some(format!("arn:aws:iam::{ACCOUNT}:root")),
            Self::Key { name, .. } => Some(format!("arn:aws:iam::{ACCOUNT}:user/{name}")),
            Self::Role { name, .. } => Some(format!("arn:aws:iam::{ACCOUNT}:role/{name}")),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Principal {
    Everyone,
    Root,
    /// Whoever signs. It is what root stands for in a Deny, as in S3.
    Account,
    /// As a user or as a role, since one key can be changed from one to the other.
    Name(String),
    Id(String),
    /// It is of another account, and so is nobody here.
    Foreign(String),
}

impl Principal {
    pub(crate) fn parse_all(json: Json) -> Result<Vec<Self>, String> {
        let texts = match json {
            Json::Text(text) if text == "*" => vec![text],
            Json::Object(mut kinds) if kinds.len() == 1 => {
                let named = kinds.remove("AWS").ok_or("the only kind of principal is AWS")?;
                named.into_texts("a principal")?
            }
            _ => return Err(r#"a principal is "*", or {"AWS": ...}"#.into()),
        };
        texts.iter().map(|text| Self::parse(text)).collect()
    }

    fn parse(text: &str) -> Result<Self, String> {
        let invalid = || format!("{text:?} is no principal; write arn:aws:iam:::user/NAME, an access key's id or *");
        if text == "*" {
            return Ok(Self::Everyone);
        }
        if text.is_empty() || text.contains('*') {
            return Err(invalid());
        }
        let (account, resource) = match text.strip_prefix("arn:aws:iam::") {
            Some(rest) => rest.split_once(':').ok_or_else(invalid)?,
            None if text.bytes().all(|byte| byte.is_ascii_digit()) => (text, "root"),
            None if is_key_id(text) => return Ok(Self::Id(text.into())),
            None => return Err(invalid()),
        };
        let ours = match resource.split_once('/') {
            None if resource == "root" => Self::Root,
            Some(("user" | "role", name)) if !name.is_empty() => Self::Name(name.into()),
            _ => return Err(invalid()),
        };
        let is_ours = account.is_empty() || account == ACCOUNT;
        Ok(if is_ours { ours } else { Self::Foreign(text.into()) })
    }

    pub(crate) fn is(&self, identity: Identity<'_>) -> bool {
        match self {
            Self::Everyone => true,
            Self::Root => identity == Identity::Root,
            Self::Account => identity != Identity::Anonymous,
            Self::Name(name) => identity.name() == Some(name),
            Self::Id(id) => identity.id() == Some(id),
            Self::Foreign(_) => false,
        }
    }
}

/// A key's name in its place would match nobody, unnoticed.
fn is_key_id(text: &str) -> bool {
    text.len() == 20
        && text
            .bytes()
            .all(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit())
}
