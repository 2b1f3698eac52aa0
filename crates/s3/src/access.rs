//! Who is asking, and which bucket a request is for.

use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use reweave_catalog::{
    Catalog, Found, Keyring,
    records::{AccessKey, Bucket, Right, StoredKey},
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

use crate::{error::OrS3, overrides};

#[derive(Clone)]
pub(crate) struct Keys {
    pub(crate) catalog: Catalog,
    pub(crate) root: RootKey,
    pub(crate) keyring: Keyring,
}

pub(crate) enum Caller {
    Root,
    Key(Found<AccessKey>),
}

impl Caller {
    pub(crate) fn right(&self, bucket: &Found<Bucket>) -> Option<Right> {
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

    /// Keys are read for every request, so a deleted one stops working at once.
    async fn open(&self, id: &str) -> S3Result<Found<AccessKey>> {
        let Some(stored) = self.catalog.get::<StoredKey>(&id.into()).await.s3()? else {
            return Err(s3_error!(
                InvalidAccessKeyId,
                "The access key is not one of this cluster's."
            ));
        };
        let secret = self.keyring.open(id, &stored.secret).ok_or_else(locked)?;
        Ok(Found {
            key: stored.key,
            record: stored.record.with_secret(secret),
            revision: stored.revision,
        })
    }

    pub(crate) async fn caller(&self, credentials: Option<&Credentials>) -> S3Result<Caller> {
        let id = &credentials.ok_or_else(anonymous)?.access_key;
        Ok(match self.root_key(id) {
            Some(_) => Caller::Root,
            None => Caller::Key(self.open(id).await?),
        })
    }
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
        Ok(match self.root_key(access_key) {
            Some(root) => root.secret_key.as_str().into(),
            None => self.open(access_key).await?.secret.0.as_str().into(),
        })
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
