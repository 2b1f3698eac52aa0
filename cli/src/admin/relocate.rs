//! `reweave catalog move`.

use std::{
    io::Write,
    time::{Duration, Instant},
};

use anyhow::{Result, bail, ensure};
use reweave_catalog::Address;
use reweave_control::{MoveStatus, Phase};

use super::client::{Client, MAX_OUTAGE, Unreachable};
use crate::output::{Output, count};

const PATH: &str = "catalog/move";
const POLL_EVERY: Duration = Duration::from_millis(200);
const TELL_EVERY: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// An empty catalogue, as postgres://USER@HOST/DATABASE or etcd://HOST:PORT. PGPASSWORD and PGSSLROOTCERT are read here, for all nodes
    #[arg(required_unless_present = "cancel")]
    url: Option<String>,
    /// Wait until the new catalogue is in charge
    #[arg(long)]
    wait: bool,
    /// End the move that is under way, and stay with the old catalogue
    #[arg(long, conflicts_with_all = ["url", "wait"])]
    cancel: bool,
}

pub(super) async fn run(arguments: Arguments, client: &Client, output: Output) -> Result<()> {
    let Some(url) = arguments.url else {
        let status: MoveStatus = client.take(PATH).await?;
        return output.print(&status, |_| "Cancelled. The old catalogue stays in charge.".into());
    };
    let mut status: MoveStatus = client.put(PATH, &Address::from_here(&url)?).await?;
    if arguments.wait {
        status = wait(client, status).await?;
    }
    output.print(&status, describe)?;
    ensure!(status.phase != Phase::Failed, "the move failed: {}", status.message);
    Ok(())
}

fn describe(status: &MoveStatus) -> String {
    let records = count(status.records, "record");
    match status.phase {
        Phase::Succeeded => format!(
            "Moved {records}. Give every agent and the coordinator the new --catalog before you stop the old one."
        ),
        Phase::Failed => "The old catalogue stays in charge.".into(),
        _ => "The catalogue is moving. `reweave status` shows how far it is.".into(),
    }
}

/// The coordinator starts afresh at the switch, and is away for a moment.
async fn wait(client: &Client, mut status: MoveStatus) -> Result<MoveStatus> {
    let mut last_answer = Instant::now();
    let mut last_told = Instant::now();
    while !status.phase.has_ended() {
        tokio::time::sleep(POLL_EVERY).await;
        match client.get::<Option<MoveStatus>>(PATH).await {
            Ok(Some(latest)) if latest.id == status.id => {
                status = latest;
                last_answer = Instant::now();
            }
            Ok(_) => bail!(
                "this move has ended without a switch: etcd has run out of room, or another move has taken its place"
            ),
            Err(error) if error.is::<Unreachable>() && last_answer.elapsed() < MAX_OUTAGE => {}
            Err(error) => return Err(error),
        }
        if last_told.elapsed() >= TELL_EVERY {
            last_told = Instant::now();
            let _ = writeln!(std::io::stderr(), "Moving: {}.", progress(&status));
        }
    }
    Ok(status)
}

pub(super) fn progress(status: &MoveStatus) -> String {
    let copied = format!("{} copied", count(status.records, "record"));
    match status.message.as_str() {
        "" => copied,
        why => format!("{copied}; it has started again, because {why}"),
    }
}
