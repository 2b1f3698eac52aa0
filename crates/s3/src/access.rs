//! Who is asking, and which bucket a request is for.

use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use reweave_catalog::{
    Answers, Catalog, Found, Keyring, Read,
    records::{AccessKey, Right, StoredBucket, StoredKey},
};
use reweave_types::RootKey;
use s3s::{
    S3Error, S3Request, S3Result,
    access::{S3Access, S3AccessContext},
    auth::{Credentials, S3Auth, SecretKey},
    dto::{GetObjectInput, HeadObjectInput},
    host::{S3Host, VirtualHost},
    s3_error,
};

use crate::{
    error::OrS3,
    overrides,
    recent::{Era, Recent},
};

#[derive(Clone)]
pub(crate) struct Keys {
    pub(crate) catalog: Catalog,
    pub(crate) root: RootKey,
    pub(crate) keyring: Keyring,
    pub(crate) recent: Arc<Recent<AccessKey>>,
}

/// Gives s3s a recent key's secret with no call. Whatever the request then does confirms the key.
pub(crate) struct RecentKeys(pub(crate) Keys);

#[derive(Clone)]
pub(crate) enum Caller {
    Root,
    Key(Arc<Found<AccessKey>>),
}

impl Caller {
    pub(crate) fn right(&self, bucket: &Found<StoredBucket>) -> Option<Right> {
        match self {
            Self::Root => Some(Right::Owner),
            Self::Key(key) => key.right(&key.key, &bucket.key, bucket),
        }
    }
}

impl Keys {
    /// During a rotation the previous root key signs too, if its access key is another.
    fn root_key(&self, id: &str) -> Option<&RootKey> {
        let mut roots = [&self.root].into_iter().chain(self.keyring.previous());
        roots.find(|root| root.access_key == id)
    }

    /// Unseals what a read of the key has found, and remembers it.
    fn open(&self, era: Era, id: &str, stored: Option<Found<StoredKey>>) -> S3Result<Arc<Found<AccessKey>>> {
        let exists = stored.is_some();
        let opened = stored.and_then(|stored| {
            let secret = self.keyring.open(id, &stored.secret)?;
            Some(Found {
                key: stored.key,
                record: stored.record.with_secret(secret),
                revision: stored.revision,
            })
        });
        match self.recent.note(era, id, opened) {
            Some(key) => Ok(key),
            None if exists => Err(locked()),
            None => Err(s3_error!(
                InvalidAccessKeyId,
                "The access key is not one of this cluster's."
            )),
        }
    }

    /// What must be read to know the caller. The root key needs nothing.
    pub(crate) fn read_for(&self, credentials: &Credentials) -> Option<Read> {
        let id = &credentials.access_key;
        self.root_key(id).is_none().then(|| Read::record::<StoredKey>(id))
    }

    /// The next of `answers` is for [`Keys::read_for`], if that asked anything.
    pub(crate) fn caller_from(&self, era: Era, credentials: &Credentials, answers: &mut Answers) -> S3Result<Caller> {
        let id = &credentials.access_key;
        if self.root_key(id).is_some() {
            return Ok(Caller::Root);
        }
        let key = self.open(era, id, answers.record().s3()?)?;
        if !has_signed(&key, credentials) {
            return Err(s3_error!(
                SignatureDoesNotMatch,
                "The access key has another secret now."
            ));
        }
        Ok(Caller::Key(key))
    }

    pub(crate) async fn caller(&self, credentials: Option<&Credentials>) -> S3Result<Caller> {
        let credentials = credentials.ok_or_else(anonymous)?;
        let era = self.recent.era();
        let reads = Vec::from_iter(self.read_for(credentials));
        let mut answers = self.catalog.read(&reads).await.s3()?;
        self.caller_from(era, credentials, &mut answers)
    }

    /// The caller as it was last seen.
    pub(crate) fn recall(&self, credentials: &Credentials) -> Option<Caller> {
        if self.root_key(&credentials.access_key).is_some() {
            return Some(Caller::Root);
        }
        let key = self.recent.get(&credentials.access_key)?;
        has_signed(&key, credentials).then_some(Caller::Key(key))
    }
}

/// Both secrets come from the catalogue, so the time that this takes tells a client nothing.
fn has_signed(key: &AccessKey, credentials: &Credentials) -> bool {
    key.secret.0 == credentials.secret_key.expose()
}

fn locked() -> S3Error {
    s3_error!(
        InvalidAccessKeyId,
        "The access key is sealed under a root secret that this gateway does not have. Start the cluster with that \
         secret, or give the key a new one with `reweave key put`."
    )
}

pub(crate) fn anonymous() -> S3Error {
    s3_error!(AccessDenied, "Anonymous requests are refused.")
}

#[async_trait]
impl S3Auth for Keys {
    async fn get_secret_key(&self, access_key: &str) -> S3Result<SecretKey> {
        if let Some(root) = self.root_key(access_key) {
            return Ok(root.secret_key.as_str().into());
        }
        let era = self.recent.era();
        let stored = self.catalog.get(&access_key.into()).await.s3()?;
        Ok(self.open(era, access_key, stored)?.secret.0.as_str().into())
    }
}

#[async_trait]
impl S3Auth for RecentKeys {
    async fn get_secret_key(&self, access_key: &str) -> S3Result<SecretKey> {
        match self.0.recent.get(access_key) {
            Some(key) => Ok(key.secret.0.as_str().into()),
            None => self.0.get_secret_key(access_key).await,
        }
    }
}

/// Carries the operation's name out of s3s, for metrics.
#[derive(Clone, Default)]
pub(crate) struct OperationName(Arc<OnceLock<String>>);

impl OperationName {
    /// `None` if the request was refused before its operation was known.
    pub(crate) fn get(&self) -> Option<&str> {
        self.0.get().map(String::as_str)
    }
}

/// Rights are checked by each operation, as it reads its bucket.
#[async_trait]
impl S3Access for Keys {
    async fn check(&self, context: &mut S3AccessContext<'_>) -> S3Result<()> {
        if context.credentials().is_none() {
            return Err(anonymous());
        }
        let name = context.s3_op().name().to_owned();
        if let Some(OperationName(slot)) = context.extensions_mut().get() {
            let _ = slot.set(name);
        }
        Ok(())
    }

    /// This is the only hook that runs before s3s turns the `response-` parameters into headers.
    async fn get_object(&self, request: &mut S3Request<GetObjectInput>) -> S3Result<()> {
        overrides::set_aside!(request)
    }

    async fn head_object(&self, request: &mut S3Request<HeadObjectInput>) -> S3Result<()> {
        overrides::set_aside!(request)
    }
}

/// The domains under which `BUCKET.DOMAIN` names a bucket. Any other host, such as a Service's name, is path-style.
#[derive(Clone)]
pub(crate) struct Domains(Arc<[String]>);

impl Domains {
    pub(crate) fn new(domains: &[String]) -> Self {
        Self(domains.iter().map(|domain| domain.to_ascii_lowercase()).collect())
    }

    pub(crate) fn bucket(&self, host: &str) -> Option<String> {
        let without_port = host.rsplit_once(':').map_or(host, |(name, _port)| name);
        let name = without_port.to_ascii_lowercase();
        if self.0.contains(&name) {
            return None;
        }
        // Of domains that lie under one another, the longest counts.
        let bucket_under = |domain: &String| name.strip_suffix(domain.as_str())?.strip_suffix('.');
        let bucket = self
            .0
            .iter()
            .filter_map(bucket_under)
            .min_by_key(|bucket| bucket.len())?;
        Some(bucket.into())
    }
}

impl S3Host for Domains {
    fn parse_host_header<'a>(&'a self, host: &'a str) -> S3Result<VirtualHost<'a>> {
        Ok(match self.bucket(host) {
            Some(bucket) => VirtualHost::new(host).with_bucket(bucket),
            None => VirtualHost::new(host),
        })
    }
}
