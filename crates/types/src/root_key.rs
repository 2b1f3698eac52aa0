//! The root credentials, and how they are read from the environment.

use std::{env, fmt};

/// The credentials that may do everything, in S3 and in the admin API.
#[derive(Clone, PartialEq, Eq)]
pub struct RootKey {
    pub access_key: String,
    pub secret_key: String,
}

impl RootKey {
    pub const ACCESS_VARIABLE: &str = "REWEAVE_ACCESS_KEY";
    pub const SECRET_VARIABLE: &str = "REWEAVE_SECRET_KEY";

    /// A new pair, in the form of AWS's.
    pub fn random() -> Self {
        use rand::distr::{Alphanumeric, SampleString};
        let text = |len| Alphanumeric.sample_string(&mut rand::rng(), len);
        Self {
            access_key: format!("RW{}", text(18).to_uppercase()),
            secret_key: text(40),
        }
    }

    /// `None` if neither variable is set.
    pub fn from_env() -> Result<Option<Self>, String> {
        let access = Self::ACCESS_VARIABLE;
        let secret = Self::SECRET_VARIABLE;
        let read = |name| env::var(name).ok().filter(|value| !value.is_empty());
        match (read(access), read(secret)) {
            (None, None) => Ok(None),
            (Some(access_key), _) if !is_valid_access_key(&access_key) => {
                Err(format!("{access} may hold only visible ASCII, without / , : or ="))
            }
            (Some(access_key), Some(secret_key)) => Ok(Some(Self { access_key, secret_key })),
            _ => Err(format!("only one of {access} and {secret} is set; set both")),
        }
    }

    pub fn required() -> Result<Self, String> {
        let access = Self::ACCESS_VARIABLE;
        let secret = Self::SECRET_VARIABLE;
        Self::from_env()?.ok_or_else(|| format!("no credentials; set {access} and {secret}"))
    }
}

fn is_valid_access_key(key: &str) -> bool {
    // These characters separate the parts of a signature, or of a password.
    const SEPARATORS: &[u8] = b"/,:=";
    key.bytes()
        .all(|byte| byte.is_ascii_graphic() && !SEPARATORS.contains(&byte))
}

impl fmt::Debug for RootKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RootKey")
            .field("access_key", &self.access_key)
            .finish_non_exhaustive()
    }
}
