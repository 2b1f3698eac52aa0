//! `reweave catalog`, and its backups in a file or an S3 bucket.

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};
use reweave_catalog::{Catalog, Keyring};
use reweave_control::{
    Held,
    backup::{Place, Receipt},
};
use reweave_datapath::net::Credentials;
use serde_json::json;

use super::{recover, relocate, target::Target};
use crate::{dev_folder, locations::backup_place, output::Output};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Save one moment of the catalogue, encrypted with the root secret key
    #[command(after_help = "Example:\n  reweave catalog backup s3://backups/monday")]
    Backup {
        /// A path, file:///PATH, or s3://BUCKET/KEY with its keys and endpoint in the AWS_ variables. A folder, or a URL that ends in a slash, gets a dated file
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
    /// Make a lost catalogue again from the archive on the volumes
    #[command(
        after_help = "Example:\n  reweave catalog recover --catalog etcd://etcd.example:2379 --tls-dir /etc/reweave"
    )]
    Recover(recover::Arguments),
    /// Move the catalogue to another backend, while clients read and write
    #[command(after_help = "Example:\n  reweave catalog move postgres://reweave@db.example/reweave --wait")]
    Move(relocate::Arguments),
    /// Say that a restored catalogue is the one to keep, so that space is freed again
    #[command(after_help = "Example:\n  reweave catalog keep")]
    Keep,
}

pub(crate) async fn run(command: Command, target: &Target, output: Output) -> Result<()> {
    match command {
        Command::Backup { url } => {
            let place = backup_place(&url)?;
            let Some(file) = place.dated_file() else {
                let records = back_up(&place, target, output).await?;
                return output.print(&json!({ "records": records }), |_| format!("Saved {records} records."));
            };
            let records = back_up(&file, target, output).await?;
            let url = file.url();
            output.print(&json!({ "records": records, "url": url }), |_| {
                format!("Saved {records} records in {url}")
            })
        }
        Command::Restore {
            url,
            dir,
            catalog,
            tls_dir,
        } => {
            let place = backup_place(&url)?;
            let keyring = Keyring::from_env().map_err(|error| anyhow!(error))?;
            let root = place.opening_key(&keyring).await?;

            let catalog = match (catalog, tls_dir) {
                (Some(url), Some(tls_dir)) => Credentials::from_dir(&tls_dir)?.catalog(&url)?,
                (Some(url), None) => Catalog::connect(&url, None)?,
                (None, _) => dev_folder::open_catalog(&dir.unwrap_or_default())
                    .context("a restore needs the cluster stopped and its folder usable")?,
            };
            let records = place.restore(&catalog, root).await?;

            let next = "Start the cluster; `reweave repair --wait` then names any object that cannot be found.";
            output.print(&json!({ "records": records }), |_| {
                format!("Restored {records} records. {next}")
            })?;
            output.say(
                "Nothing is deleted until you run `reweave catalog keep`, so another backup can still be restored.",
            );
            Ok(())
        }
        Command::Recover(arguments) => recover::run(arguments, output).await,
        Command::Move(arguments) => relocate::run(arguments, &target.client().await?, output).await,
        Command::Keep => {
            let ended: Option<Held> = target.client().await?.take("hold").await?;
            output.print(&json!({ "ended": ended }), |_| match ended {
                Some(_) => "Kept. Space is freed again, so other states of the catalogue may no longer open.".into(),
                None => "There was no hold.".into(),
            })
        }
    }
}

/// Returns the number of records.
async fn back_up(place: &Place, target: &Target, output: Output) -> Result<u64> {
    let client = target.client().await?;
    let response = client.download("catalog").await?;
    // A coordinator of the first release gives none, and takes no receipt.
    let header = response.headers().get(Receipt::REVISION_HEADER);
    let revision = header.and_then(|value| value.to_str().ok()?.parse().ok());

    let body = futures::stream::try_unfold(response, async |mut response: reqwest::Response| {
        let piece = response.chunk().await?;
        reqwest::Result::Ok(piece.map(|bytes| (bytes, response)))
    });
    let records = place.save(body, &client.root).await?;

    if let Some(revision) = revision
        && let Err(error) = client
            .put::<()>("catalog/receipt", &Receipt::new(place.url(), revision))
            .await
    {
        output.say(format_args!(
            "The cluster has not noted this backup, so no drain will heed it: {error}"
        ));
    }
    Ok(records)
}
