//! Backups of the catalogue, in a file or an S3 bucket.

use std::{path::PathBuf, sync::Arc};

use anyhow::{Context, Result, anyhow, bail, ensure};
use object_store::{
    ObjectStore, ObjectStoreExt, aws::AmazonS3Builder, buffered::BufWriter, local::LocalFileSystem, path::Path,
};
use reweave_catalog::{Catalog, Embedded};
use reweave_control::backup;
use reweave_datapath::net::Credentials;
use reweave_types::RootKey;
use tokio::io::{AsyncRead, AsyncWriteExt};
use tokio_util::io::StreamReader;

use super::Target;
use crate::{output::Output, serve::local};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Save one moment of the catalogue, encrypted with the root secret key
    Backup {
        /// A path, file:///PATH, or s3://BUCKET/KEY with its keys and endpoint in the AWS_ variables
        url: String,
    },
    /// Fill an empty catalogue from a backup, while the cluster is stopped
    Restore {
        url: String,
        /// The folder of a `reweave dev` cluster
        #[arg(long, required_unless_present = "catalog", conflicts_with = "catalog")]
        dir: Option<PathBuf>,
        /// The catalogue, as etcd://HOST:PORT[,HOST:PORT...]
        #[arg(long, value_name = "URL", requires = "tls_dir")]
        catalog: Option<String>,
        /// A directory with ca.crt, tls.crt and tls.key
        #[arg(long, value_name = "DIR", conflicts_with = "dir")]
        tls_dir: Option<PathBuf>,
    },
}

struct Place(Arc<dyn ObjectStore>, Path);

impl Place {
    fn parse(url: &str) -> Result<Self> {
        let file = match url.split_once("://") {
            None => std::path::absolute(url)?,
            Some(("file", _)) => {
                reqwest::Url::parse(url)?.to_file_path().map_err(|()| anyhow!("write a file as file:///PATH"))?
            }
            Some(("s3", rest)) => {
                let (bucket, key) = rest
                    .split_once('/')
                    .filter(|(_, key)| !key.is_empty())
                    .context("write an object as s3://BUCKET/KEY")?;
                // Without keys, the client would go asking the machine's metadata service for some.
                let given = |name: &str| std::env::var(name).is_ok_and(|value| !value.is_empty());
                ensure!(
                    given("AWS_ACCESS_KEY_ID") && given("AWS_SECRET_ACCESS_KEY"),
                    "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY for {url}"
                );
                return Ok(Self(
                    Arc::new(AmazonS3Builder::from_env().with_bucket_name(bucket).with_allow_http(true).build()?),
                    Path::parse(key)?,
                ));
            }
            Some((scheme, _)) => {
                bail!("backups cannot go to {scheme}://; give a path, file:///PATH or s3://BUCKET/KEY")
            }
        };
        Ok(Self(Arc::new(LocalFileSystem::new().with_fsync(true)), Path::from_absolute_path(file)?))
    }

    async fn open(&self) -> Result<impl AsyncRead + Unpin + use<>> {
        Ok(StreamReader::new(self.0.get(&self.1).await.context("cannot read the backup")?.into_stream()))
    }

    /// Reads all of it, and counts its records.
    async fn verify(&self, root: &RootKey) -> Result<u64> {
        Ok(backup::read(self.open().await?, root, async |_| Ok(())).await?)
    }
}

pub(crate) async fn run(command: Command, target: &Target, output: Output) -> Result<()> {
    let (records, done) = match command {
        Command::Backup { url } => {
            let (place, client) = (Place::parse(&url)?, target.client().await?);
            let mut response = client.download("catalog").await?;
            // The object appears only at the end, so a backup that fails leaves an older one as it was.
            let mut writer = BufWriter::new(place.0.clone(), place.1.clone());
            while let Some(bytes) = response.chunk().await.context("the backup was cut off")? {
                writer.put(bytes).await?;
            }
            writer.shutdown().await.with_context(|| format!("cannot write {url}"))?;
            (place.verify(&client.root).await?, "Saved")
        }
        Command::Restore { url, dir, catalog, tls_dir } => {
            let (place, root) = (Place::parse(&url)?, RootKey::required().map_err(|error| anyhow!(error))?);
            place.verify(&root).await?;
            let catalog = match catalog.zip(tls_dir) {
                Some((url, tls_dir)) => Catalog::new(Credentials::from_dir(&tls_dir)?.catalog(&url)?),
                None => {
                    let file = dir.unwrap_or_default().join(local::CATALOG);
                    std::fs::create_dir_all(file.parent().unwrap_or(&file))?;
                    Catalog::new(
                        Embedded::open(&file)
                            .with_context(|| format!("cannot open {}; is the cluster stopped?", file.display()))?,
                    )
                }
            };
            (backup::restore(&catalog, place.open().await?, &root).await?, "Restored")
        }
    };
    output.print(&serde_json::json!({ "records": records }), |_| format!("{done} {records} records."))
}
