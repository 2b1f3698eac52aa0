//! What records say of encryption. They hold no key but wrapped ones, and nothing here can open those.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

/// The name of a master key. It is fit for a file's name and for a URL's path.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct KeyName(String);

impl KeyName {
    /// The one that SSE-S3 uses.
    pub const DEFAULT: &str = "default";

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for KeyName {
    type Error = &'static str;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
        let starts_well = name.starts_with(|first: char| first.is_ascii_alphanumeric());
        if name.len() > 63 || !starts_well || !name.bytes().all(is_allowed) {
            return Err(
                "a master key's name is 1 to 63 letters, digits, dots, dashes and underscores, and begins with a letter or a digit",
            );
        }
        Ok(Self(name))
    }
}

impl FromStr for KeyName {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        name.to_owned().try_into()
    }
}

impl fmt::Display for KeyName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Which master key wraps an object's own.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum MasterKey {
    /// SSE-S3.
    Default,
    /// `aws:kms`.
    Named(KeyName),
}

impl MasterKey {
    /// A default as flags and resources name it, where `none` is none.
    pub fn from_setting(name: KeyName) -> Option<Self> {
        (name.as_str() != "none").then(|| name.into())
    }

    pub fn name(&self) -> &str {
        match self {
            Self::Default => KeyName::DEFAULT,
            Self::Named(name) => name.as_str(),
        }
    }
}

/// As settings name it: `default` is SSE-S3.
impl From<KeyName> for MasterKey {
    fn from(name: KeyName) -> Self {
        if name.as_str() == KeyName::DEFAULT {
            Self::Default
        } else {
            Self::Named(name)
        }
    }
}

/// Which of a master key's successive values has wrapped a data key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum KeyVersion {
    /// A line of the key's file, by its fingerprint.
    File([u8; 4]),
    Vault(u32),
}

impl fmt::Display for KeyVersion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(fingerprint) => write!(f, "{:08x}", u32::from_be_bytes(*fingerprint)),
            Self::Vault(number) => write!(f, "vault:v{number}"),
        }
    }
}

/// An upload's data key, wrapped.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Envelope {
    /// `None` if the client has its own key: SSE-C.
    pub master: Option<(MasterKey, KeyVersion)>,
    pub wrapped: Vec<u8>,
}

impl Envelope {
    /// The bytes of an object in each sealed segment but the last of a part.
    pub const SEGMENT_BYTES: u64 = 64 << 10;
    /// A nonce and a tag.
    pub const SEGMENT_OVERHEAD: u64 = 28;

    /// What an upload or a part of `len` bytes takes in its blob.
    pub fn sealed_len(len: u64) -> u64 {
        len.saturating_add(len.div_ceil(Self::SEGMENT_BYTES) * Self::SEGMENT_OVERHEAD)
    }

    pub fn master_key(&self) -> Option<&MasterKey> {
        self.master.as_ref().map(|(key, _)| key)
    }

    /// Whether the records keep the MD5 and the checksums secret too. With SSE-S3, clients expect an ETag to be the MD5.
    pub fn hides_digests(&self) -> bool {
        self.master_key() != Some(&MasterKey::Default)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Encryption {
    pub envelope: Envelope,
    /// For an object in parts, where each page of its manifest ends among the sealed bytes.
    pub page_ends: Vec<u64>,
}

impl From<Envelope> for Encryption {
    fn from(envelope: Envelope) -> Self {
        Self {
            envelope,
            page_ends: Vec::new(),
        }
    }
}
