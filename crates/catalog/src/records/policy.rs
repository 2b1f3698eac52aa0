//! A policy as its bucket or key keeps it.

use std::sync::{Arc, OnceLock};

use reweave_policy::{AccessPolicy, BadPolicy, Holder};
use serde::{Deserialize, Serialize};

/// The text as it was given. It is parsed when it is first needed, once for all clones.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoredPolicy {
    text: Arc<str>,
    #[serde(skip)]
    parsed: Arc<OnceLock<Option<AccessPolicy>>>,
}

impl StoredPolicy {
    pub fn new(text: &str, holder: Holder<'_>) -> Result<Self, BadPolicy> {
        let parsed = AccessPolicy::parse(text, holder)?;
        Ok(Self {
            text: AccessPolicy::clean(text).into(),
            parsed: Arc::new(Some(parsed).into()),
        })
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// `None` if a newer program has stored what this one does not understand. That must be taken to deny.
    pub fn parsed(&self, holder: Holder<'_>) -> Option<&AccessPolicy> {
        let parse = || AccessPolicy::parse(&self.text, holder).ok();
        self.parsed.get_or_init(parse).as_ref()
    }
}

impl PartialEq for StoredPolicy {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl Eq for StoredPolicy {}
