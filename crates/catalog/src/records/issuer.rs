//! The issuers whose identity tokens can be exchanged for sessions.

use serde::{Deserialize, Serialize};

use crate::record::record;

/// Keyed by its URL, as its tokens have it. Gateways take its keys from here, and never call it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Issuer {
    /// Whom a token must be for.
    pub audience: String,
    /// A JSON Web Key Set.
    pub keys: String,
    pub source: KeySource,
}
record!(Issuer, String, section "issuer");

/// How an issuer's keys are kept current.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum KeySource {
    /// By whoever gave them.
    Given,
    /// The coordinator asks the issuer, and trusts these PEM certificates for that, or else the system's.
    Discovered { authority: Option<String> },
}

/// Whose tokens may act as a key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Trust {
    pub issuer: String,
    /// It may have the wildcards `*` and `?`.
    pub subject: String,
}

impl Trust {
    pub fn covers(&self, issuer: &str, subject: &str) -> bool {
        self.issuer == issuer && reweave_policy::matches_wildcards(&self.subject, subject)
    }
}
