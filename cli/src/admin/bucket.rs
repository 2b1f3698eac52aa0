//! `reweave bucket`.

use anyhow::Result;

use super::{client::Client, rewind};
use crate::output::Output;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make the versions of an earlier time current again. It removes none, so it can be undone
    #[command(after_help = "Example:\n  reweave bucket rewind photos --to 2027-01-31T09:30:00Z --dry-run")]
    Rewind(rewind::Arguments),
}

pub(crate) async fn run(client: &Client, command: Command, output: Output) -> Result<()> {
    match command {
        Command::Rewind(arguments) => rewind::start(client, arguments, output).await,
    }
}
