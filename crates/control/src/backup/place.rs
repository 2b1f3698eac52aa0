//! Where backups are kept: in files or in an S3 bucket.

use std::{
    error::Error,
    path::PathBuf,
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use futures::{Stream, TryStreamExt};
use object_store::{
    Certificate, ClientOptions, ObjectStore, ObjectStoreExt,
    aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey, Checksum},
    buffered::BufWriter,
    local::LocalFileSystem,
    path::Path,
};
use reweave_catalog::{Catalog, Keyring, records::Time};
use reweave_types::RootKey;
use tokio::io::{AsyncRead, AsyncWriteExt};
use tokio_util::io::StreamReader;

use super::{format::Reader, restore::restore};
use crate::error::ControlError;

/// The key of a Secret that gives the endpoint's authority, in place of the system's.
const AUTHORITY: &str = "ca.crt";
pub(super) const EXTENSION: &str = ".backup";
const PATIENCE: Duration = Duration::from_secs(300);

/// The settings that are taken from the variables. Others could send the client to ask elsewhere for keys.
const VARIABLES: [(&str, AmazonS3ConfigKey); 6] = [
    ("AWS_ACCESS_KEY_ID", AmazonS3ConfigKey::AccessKeyId),
    ("AWS_SECRET_ACCESS_KEY", AmazonS3ConfigKey::SecretAccessKey),
    ("AWS_SESSION_TOKEN", AmazonS3ConfigKey::Token),
    ("AWS_DEFAULT_REGION", AmazonS3ConfigKey::Region),
    ("AWS_REGION", AmazonS3ConfigKey::Region),
    ("AWS_ENDPOINT_URL", AmazonS3ConfigKey::Endpoint),
];

/// One backup, or a folder of them.
#[derive(Clone)]
pub struct Place {
    url: String,
    store: Arc<dyn ObjectStore>,
    path: Path,
    /// Its URL ends in a slash, or it is a directory.
    is_folder: bool,
}

impl Place {
    /// A path, `file:///PATH`, or `s3://BUCKET/KEY` with its keys and endpoint in the AWS SDKs' variables.
    pub fn parse(url: &str, variable: impl Fn(&str) -> Option<String>) -> Result<Self, ControlError> {
        let variable = |name: &str| variable(name).filter(|value| !value.is_empty());
        Self::locate(url, variable)
            .map_err(|why| ControlError::Invalid(format!("{url} is no place for a backup: {why}")))
    }

    fn locate(url: &str, variable: impl Fn(&str) -> Option<String>) -> Result<Self, Box<dyn Error>> {
        match url.split_once("://") {
            None => Self::in_file(url, std::path::absolute(url)?),
            Some(("file", _)) => {
                let file = url::Url::parse(url)?.to_file_path();
                Self::in_file(url, file.map_err(|()| "write a file as file:///PATH")?)
            }
            Some(("s3", rest)) => match rest.split_once('/') {
                Some((bucket, key)) if !bucket.is_empty() => {
                    Ok(Self::new(url, s3_client(bucket, variable)?, Path::parse(key)?))
                }
                _ => Err("write s3://BUCKET/KEY".into()),
            },
            Some(_) => Err("give a path, file:///PATH or s3://BUCKET/KEY".into()),
        }
    }

    fn in_file(url: &str, file: PathBuf) -> Result<Self, Box<dyn Error>> {
        let store = LocalFileSystem::new().with_fsync(true);
        let mut place = Self::new(url, store, Path::from_absolute_path(&file)?);
        place.is_folder |= file.is_dir();
        Ok(place)
    }

    fn new(url: &str, store: impl ObjectStore, path: Path) -> Self {
        Self {
            url: url.trim_end_matches('/').into(),
            store: Arc::new(store),
            path,
            is_folder: url.ends_with('/'),
        }
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    /// If this is a folder, a name in it for a backup that is made now.
    pub fn dated_file(&self) -> Option<Self> {
        let name = format!("{}{EXTENSION}", timestamp(Time::now()));
        self.is_folder.then(|| self.child(&name))
    }

    fn failed(&self, verb: &str, error: impl std::fmt::Display) -> ControlError {
        ControlError::Invalid(format!("cannot {verb} {}: {error}", self.url))
    }

    pub(super) fn child(&self, name: &str) -> Self {
        Self {
            url: format!("{}/{name}", self.url),
            store: self.store.clone(),
            path: self.path.clone().join(name),
            is_folder: false,
        }
    }

    /// The names in this folder, in order.
    pub(super) async fn list(&self) -> Result<Vec<String>, ControlError> {
        let listed = self
            .store
            .list_with_delimiter(Some(&self.path))
            .await
            .map_err(|error| self.failed("list", error))?;
        let mut names: Vec<_> = listed
            .objects
            .iter()
            .filter_map(|one| one.location.filename().map(String::from))
            .collect();
        names.sort();
        Ok(names)
    }

    pub(super) async fn delete(&self) -> Result<(), ControlError> {
        self.store
            .delete(&self.path)
            .await
            .map_err(|error| self.failed("delete", error))
    }

    async fn open(&self) -> Result<impl AsyncRead + Unpin + use<>, ControlError> {
        if self.is_folder {
            return Err(self.name_one_of(&self.list().await?));
        }
        match self.store.get(&self.path).await {
            Ok(found) => Ok(StreamReader::new(found.into_stream())),
            // In a bucket, only a listing tells a folder.
            Err(error @ object_store::Error::NotFound { .. }) => match self.list().await {
                Ok(names) if !names.is_empty() => Err(self.name_one_of(&names)),
                _ => Err(self.failed("read", error)),
            },
            Err(error) => Err(self.failed("read", error)),
        }
    }

    /// The newest is not simply taken. It may be another cluster's, or have been made after an older one was restored.
    fn name_one_of(&self, names: &[String]) -> ControlError {
        let newest = names.iter().rfind(|name| name.ends_with(EXTENSION));
        let url = &self.url;
        ControlError::Invalid(match (newest, names.last()) {
            (Some(name), _) => format!("{url} is a folder; name one backup in it, such as the newest: {url}/{name}"),
            (None, Some(name)) => format!("{url} is a folder; name one backup in it, such as {url}/{name}"),
            (None, None) => format!("{url} is a folder with no backup in it"),
        })
    }

    /// Reads all of it, and counts its records.
    pub async fn verify(&self, root: &RootKey) -> Result<u64, ControlError> {
        let mut backup = Reader::start(self.open().await?, root).await?;
        while backup.next().await?.is_some() {}
        Ok(backup.records)
    }

    /// The root key or the previous one, whichever reads all of it.
    pub async fn opening_key<'a>(&self, keyring: &'a Keyring) -> Result<&'a RootKey, ControlError> {
        let Err(error) = self.verify(keyring.root()).await else {
            return Ok(keyring.root());
        };
        let previous = keyring.previous().ok_or(error)?;
        self.verify(previous).await?;
        Ok(previous)
    }

    /// The backup appears only at the end, so one that fails leaves an older one as it was. It is then read back.
    pub async fn save<B: AsRef<[u8]>, E: std::fmt::Display>(
        &self,
        backup: impl Stream<Item = Result<B, E>>,
        root: &RootKey,
    ) -> Result<u64, ControlError> {
        let mut writer = BufWriter::new(self.store.clone(), self.path.clone());
        let mut backup = std::pin::pin!(backup.map_err(|error| self.failed("finish", error)));
        let copy = async {
            while let Some(bytes) = backup.try_next().await? {
                let written = writer.write_all(bytes.as_ref()).await;
                written.map_err(|error| self.failed("write", error))?;
            }
            Ok(())
        };
        if let Err(error) = copy.await {
            let _ = writer.abort().await;
            return Err(error);
        }
        writer.shutdown().await.map_err(|error| self.failed("write", error))?;
        self.verify(root).await
    }

    /// Fills a catalogue that no node has joined.
    pub async fn restore(&self, catalog: &Catalog, root: &RootKey) -> Result<u64, ControlError> {
        restore(catalog, self.open().await?, root).await
    }
}

/// Such as `20260131T235900Z`, so that names sort by age.
pub(super) fn timestamp(time: Time) -> String {
    let moment = humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(time.0));
    moment.to_string().replace([':', '-'], "")
}

fn s3_client(bucket: &str, variable: impl Fn(&str) -> Option<String>) -> Result<AmazonS3, Box<dyn Error>> {
    // Without keys, the client would go asking the machine's metadata service for some.
    if variable("AWS_ACCESS_KEY_ID").is_none() || variable("AWS_SECRET_ACCESS_KEY").is_none() {
        return Err("give AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY".into());
    }

    // The default limits a whole request, and a restore reads at the pace of the catalogue.
    let mut options = ClientOptions::new().with_timeout_disabled().with_read_timeout(PATIENCE);
    let is_plain = variable("AWS_ENDPOINT_URL").is_some_and(|url| url.trim().starts_with("http://"));
    let authority = variable(AUTHORITY);
    // With neither root certificates nor this, there would be no client even for plain HTTP.
    options = options.with_no_system_certificates(is_plain || authority.is_some());
    for certificate in Certificate::from_pem_bundle(authority.unwrap_or_default().as_bytes())? {
        options = options.with_root_certificate(certificate);
    }

    let mut builder = AmazonS3Builder::new()
        .with_bucket_name(bucket)
        // A bucket with object lock takes no object or part without one.
        .with_checksum_algorithm(Checksum::SHA256)
        .with_client_options(options.with_allow_http(true));
    for (name, key) in VARIABLES {
        if let Some(value) = variable(name) {
            builder = builder.with_config(key, value.trim());
        }
    }
    Ok(builder.build()?)
}
