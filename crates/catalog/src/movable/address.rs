//! Where a catalogue is, in a form that every process of a cluster can use.

use std::fmt;

use reweave_types::ClusterId;
use serde::{Deserialize, Serialize};

use crate::{
    Catalog, CatalogError, EtcdTls, Keyring, Postgres, postgres,
    records::{Sealed, Secret, StoredSecret},
};

/// Stands where a sealed key has its id. None has a space in that.
const PURPOSE: &str = "catalogue address";
const MAX_BYTES: usize = 64 << 10;

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Address {
    pub url: String,
    /// For PostgreSQL, the PEM certificate of the server's authority.
    #[serde(default)]
    pub authority: Option<String>,
}

/// The URL may hold a password.
impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Address(..)")
    }
}

impl Address {
    pub fn new(url: &str, authority: Option<&str>) -> Self {
        Self {
            url: url.trim().into(),
            authority: authority.map(Into::into),
        }
    }

    /// Takes in the password and the certificate that the URL leaves to this process's variables and files.
    pub fn from_here(url: &str) -> Result<Self, CatalogError> {
        let address = Self::new(url, None);
        if !address.is_postgres() {
            return Ok(address);
        }
        let (url, authority) = postgres::self_contained(&address.url)?;
        Ok(Self { url, authority })
    }

    fn is_postgres(&self) -> bool {
        matches!(self.url.split_once("://"), Some(("postgres" | "postgresql", _)))
    }

    /// As [`Catalog::connect`].
    pub fn connect(&self, tls: Option<EtcdTls>) -> Result<Catalog, CatalogError> {
        if self.is_postgres() {
            return Postgres::new(&self.url, self.authority.as_deref()).map(Catalog::new);
        }
        Catalog::connect(&self.url, tls)
    }

    pub(super) fn seal(&self, keyring: &Keyring, cluster: ClusterId) -> Result<Sealed, CatalogError> {
        let text = format!("{}\0{}", self.url, self.authority.as_deref().unwrap_or_default());
        if text.len() > MAX_BYTES || self.url.contains('\0') {
            let why = "a catalogue's URL and certificate must be text of at most 64 KiB";
            return Err(CatalogError::Refused(why.into()));
        }
        let mut sealed = Sealed::new(cluster);
        keyring.seal(PURPOSE, &Secret(text), &mut sealed);
        Ok(sealed)
    }

    pub(super) fn open(sealed: &Sealed, keyring: &Keyring) -> Option<Self> {
        let Secret(text) = keyring.open(PURPOSE, &StoredSecret::Sealed(sealed.clone()))?;
        let (url, authority) = text.split_once('\0')?;
        Some(Self::new(url, Some(authority).filter(|pem| !pem.is_empty())))
    }
}
