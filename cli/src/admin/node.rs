//! `reweave node`: what becomes of a draining node.

use anyhow::Result;
use serde_json::json;

use super::{
    client::{Client, item_path},
    job::describe::OLDER_BACKUPS,
};
use crate::output::Output;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Call off a node's drain, so that it takes chunks again
    #[command(after_help = "Example:\n  reweave node keep r2n1")]
    Keep { name: String },
    /// Take a node that has been drained and stopped off the list
    #[command(after_help = "Example:\n  reweave node remove r2n1")]
    Remove { name: String },
}

pub(crate) async fn run(client: &Client, command: Command, output: Output) -> Result<()> {
    match command {
        Command::Keep { name } => {
            client.delete(&item_path("drains", &name)).await?;
            output.print(&json!({ "kept": name }), |_| format!("{name} takes chunks again."))
        }
        Command::Remove { name } => {
            client.delete(&item_path("nodes", &name)).await?;
            output.print(&json!({ "removed": name }), |_| {
                format!("Removed {name}.\n{OLDER_BACKUPS}")
            })
        }
    }
}
