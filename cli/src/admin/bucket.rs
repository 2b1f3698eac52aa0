//! `reweave bucket`.

use anyhow::Result;
use reweave_control::BucketUsage;
use reweave_types::Size;

use super::{
    client::{Client, item_path},
    rewind,
};
use crate::output::{Output, table};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List buckets, with their objects, bytes and quotas
    #[command(after_help = "Example:\n  reweave bucket list")]
    List,
    /// Set a bucket's quota
    #[command(after_help = "Example:\n  reweave bucket set photos --quota 500GiB")]
    Set {
        name: String,
        /// The most that it may hold, with old versions and unfinished uploads, or none
        #[arg(long, value_name = "SIZE", value_parser = parse_quota)]
        quota: Quota,
    },
    /// Make the versions of an earlier time current again. It removes none, so it can be undone
    #[command(after_help = "Example:\n  reweave bucket rewind photos --to 2027-01-31T09:30:00Z --dry-run")]
    Rewind(rewind::Arguments),
}

#[derive(Clone)]
pub(crate) struct Quota(Option<u64>);

fn parse_quota(text: &str) -> Result<Quota> {
    if text.eq_ignore_ascii_case("none") {
        return Ok(Quota(None));
    }
    let Size(bytes) = text.parse()?;
    Ok(Quota(Some(bytes)))
}

pub(crate) async fn run(client: &Client, command: Command, output: Output) -> Result<()> {
    match command {
        Command::List => {
            let buckets: Vec<BucketUsage> = client.get("buckets").await?;
            output.print(&buckets, |buckets| list(buckets))
        }
        Command::Set { name, quota } => {
            let bucket: BucketUsage = client.put(&(item_path("buckets", &name) + "/quota"), &quota.0).await?;
            output.print(&bucket, |bucket| list(std::slice::from_ref(bucket)))
        }
        Command::Rewind(arguments) => rewind::start(client, arguments, output).await,
    }
}

fn list(buckets: &[BucketUsage]) -> String {
    let size = |bytes: Option<u64>| bytes.map_or("-".into(), |bytes| Size(bytes).to_string());
    let row = |bucket: &BucketUsage| {
        let objects = bucket.objects.map_or("-".into(), |objects| objects.to_string());
        [bucket.name.clone(), objects, size(bucket.bytes), size(bucket.quota)]
    };
    let mut text = table(["NAME", ">OBJECTS", ">BYTES", ">QUOTA"], buckets.iter().map(row));
    if buckets.iter().any(|bucket| bucket.bytes.is_none()) {
        text += "\nThey have not been counted yet. A coordinator does that as it starts, once the cluster is in format 2.\n";
    }
    text
}
