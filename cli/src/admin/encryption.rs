//! `reweave encryption`: master keys, and their rotation.

use anyhow::{Result, bail};
use reweave_control::{MasterKeyUse, Rewrapped};
use serde::Serialize;

use super::client::Client;
use crate::output::{Output, count, spinner, table};

/// A version that moves, or a copy that is made, can escape one pass.
const MAX_PASSES: usize = 5;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List the versions of master keys that objects need
    #[command(after_help = "Example:\n  reweave encryption keys")]
    Keys,
    /// Put every object's own key under the current version of its master key. It touches no chunk, and can be run again
    #[command(after_help = "Example:\n  reweave encryption rewrap")]
    Rewrap,
}

#[derive(Serialize)]
struct Outcome {
    rewrapped: u64,
    keys: Vec<MasterKeyUse>,
}

pub(crate) async fn run(client: &Client, command: Command, output: Output) -> Result<()> {
    let keys: Vec<MasterKeyUse> = client.get("master-keys").await?;
    match command {
        Command::Keys => output.print(&keys, |keys| list(keys)),
        Command::Rewrap => output.print(&rewrap(client, keys).await?, |outcome| {
            format!(
                "Rewrapped {}.\n\n{}",
                count(outcome.rewrapped, "data key"),
                list(&outcome.keys)
            )
        }),
    }
}

async fn rewrap(client: &Client, keys: Vec<MasterKeyUse>) -> Result<Outcome> {
    let progress = spinner("Rewrapping");
    let mut outcome = Outcome { rewrapped: 0, keys };
    let mut failure = None;
    for _ in 0..MAX_PASSES {
        if left(&outcome.keys) == 0 || failure.is_some() {
            break;
        }
        let mut from = None;
        loop {
            let step: Rewrapped = client.put("master-keys/rewrap", &from).await?;
            outcome.rewrapped += step.rewrapped;
            failure = failure.or(step.failure);
            progress.set_message(count(outcome.rewrapped, "data key"));
            from = step.next;
            if from.is_none() {
                break;
            }
        }
        outcome.keys = client.get("master-keys").await?;
    }

    if left(&outcome.keys) > 0 {
        bail!(
            "{} rewrapped, and {} left, so keep the old versions: {}",
            count(outcome.rewrapped, "data key"),
            left(&outcome.keys),
            failure.unwrap_or("some gateway still wraps with an old version".into())
        );
    }
    Ok(outcome)
}

fn left(keys: &[MasterKeyUse]) -> u64 {
    let old = keys.iter().filter(|key| key.current != Some(true));
    old.map(|key| key.objects).sum()
}

fn list(keys: &[MasterKeyUse]) -> String {
    let row = |key: &MasterKeyUse| {
        let state = match key.current {
            Some(true) => "current",
            Some(false) => "old",
            None => "the coordinator cannot use this key",
        };
        [
            key.name.clone(),
            key.version.clone(),
            key.objects.to_string(),
            state.into(),
        ]
    };
    table(["KEY", "VERSION", ">OBJECTS", "STATE"], keys.iter().map(row))
}
