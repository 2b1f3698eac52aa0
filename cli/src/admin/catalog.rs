//! Backups of the catalogue, in a file or an S3 bucket.

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};
use reweave_catalog::{Catalog, Embedded};
use reweave_control::backup::Place;
use reweave_datapath::net::Credentials;
use reweave_types::RootKey;

use super::Target;
use crate::{output::Output, serve::local};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Save one moment of the catalogue, encrypted with the root secret key
    #[command(after_help = "Example:\n  reweave catalog backup s3://backups/monday")]
    Backup {
        /// A path, file:///PATH, or s3://BUCKET/KEY with its keys and endpoint in the AWS_ variables
        url: String,
    },
    /// Fill an empty catalogue from a backup, while the cluster is stopped
    #[command(after_help = "Example:\n  reweave catalog restore /backups/monday --dir /tmp/cluster")]
    Restore {
        url: String,
        /// The folder of a `reweave dev` cluster
        #[arg(long, required_unless_present = "catalog", conflicts_with = "catalog")]
        dir: Option<PathBuf>,
        /// The catalogue, as etcd://HOST:PORT[,HOST:PORT...] or postgres://USER@HOST/DATABASE
        #[arg(long, value_name = "URL")]
        catalog: Option<String>,
        /// For etcd, a directory with ca.crt, tls.crt and tls.key
        #[arg(long, value_name = "DIR", conflicts_with = "dir")]
        tls_dir: Option<PathBuf>,
    },
}

pub(crate) fn place(url: &str) -> Result<Place> {
    Ok(Place::parse(url, |name| std::env::var(name).ok())?)
}

pub(crate) async fn run(command: Command, target: &Target, output: Output) -> Result<()> {
    let (records, text) = match command {
        Command::Backup { url } => {
            let (place, client) = (place(&url)?, target.client().await?);
            let next = async |mut response: reqwest::Response| {
                response.chunk().await.map(|bytes| bytes.map(|bytes| (bytes, response)))
            };
            let backup = futures::stream::try_unfold(client.download("catalog").await?, next);
            let records = place.save(backup, &client.root).await?;
            (records, format!("Saved {records} records."))
        }
        Command::Restore {
            url,
            dir,
            catalog,
            tls_dir,
        } => {
            let (place, root) = (place(&url)?, RootKey::required().map_err(|error| anyhow!(error))?);
            place.verify(&root).await?;
            let catalog = match (catalog, tls_dir) {
                (Some(url), Some(tls_dir)) => Credentials::from_dir(&tls_dir)?.catalog(&url)?,
                (Some(url), None) => Catalog::connect(&url, None)?,
                (None, _) => {
                    let file = dir.unwrap_or_default().join(local::CATALOG);
                    std::fs::create_dir_all(file.parent().unwrap_or(&file))?;
                    let stopped = || format!("cannot open {}; is the cluster stopped?", file.display());
                    Catalog::new(Embedded::open(&file).with_context(stopped)?)
                }
            };
            let records = place.restore(&catalog, &root).await?;
            let next = "Start the cluster; `reweave repair --wait` then names any object that cannot be found.";
            (records, format!("Restored {records} records. {next}"))
        }
    };
    output.print(&serde_json::json!({ "records": records }), |_| text)
}
