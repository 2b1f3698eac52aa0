//! `reweave leftovers`: files of stripes that the catalogue does not know.

use std::time::Duration;

use anyhow::{Result, ensure};
use reweave_control::{Freed, Leftover, Leftovers};
use reweave_types::{Period, Size, StripeId};

use super::client::Client;
use crate::output::{Output, count, table};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Delete them, after the delete grace
    #[arg(long)]
    free: bool,
}

pub(crate) async fn run(client: &Client, arguments: Arguments, output: Output) -> Result<()> {
    if !arguments.free {
        return output.print(&client.get("leftovers").await?, describe);
    }
    let freed: Freed = client.take("leftovers").await?;
    output.print(&freed, describe_freed)?;
    let missed = freed.leftovers.unsearched.len() as u64;
    ensure!(
        missed == 0,
        "{} may have more; try again later",
        count(missed, "volume")
    );
    Ok(())
}

fn describe(leftovers: &Leftovers) -> String {
    let Leftovers { total, files, .. } = leftovers;
    let unsearched = unsearched(leftovers);
    if total.count == 0 {
        return format!("No unknown file was found.\n{unsearched}");
    }

    let shown = if (files.len() as u64) < total.count {
        format!(" These are the first {}.", files.len())
    } else {
        String::new()
    };
    let list = table(["NODE", "VOLUME", ">STRIPE", ">CHUNK", ">SIZE"], files.iter().map(row));
    format!(
        "Unknown to the catalogue: {total}.{shown}\n\n{list}\n{unsearched}\
         Only another state of the catalogue could use them. `reweave leftovers --free` deletes them."
    )
}

fn describe_freed(freed: &Freed) -> String {
    let total = freed.leftovers.total;
    if total.count == 0 {
        return describe(&freed.leftovers);
    }
    let when = match freed.grace_seconds {
        0 => "in a few seconds".into(),
        seconds => format!("in {}", Period(Duration::from_secs(seconds))),
    };
    let condition = if freed.awaits_backup {
        ", if the scheduled backup that starts now has succeeded"
    } else {
        ""
    };
    let unsearched = unsearched(&freed.leftovers);
    format!("Freed {total}. The space comes back {when}{condition}.\n{unsearched}")
}

fn unsearched(leftovers: &Leftovers) -> String {
    let lines = leftovers.unsearched.iter().map(|why| format!("Skipped {why}.\n"));
    lines.collect()
}

fn row(file: &Leftover) -> [String; 5] {
    [
        file.node.clone(),
        file.volume.clone(),
        StripeId(file.stripe).to_string(),
        file.index.to_string(),
        file.bytes.map_or_else(|| "?".into(), |bytes| Size(bytes).to_string()),
    ]
}
