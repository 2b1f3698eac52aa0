//! Plans for a cluster that is only described in a file.

mod layout;
mod links;
mod nodes;
mod placement;
mod repair;
pub(crate) mod simulate;
mod symbols;

use anyhow::Result;

use crate::output::Output;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Deal stripes over a list of Kubernetes nodes
    #[command(
        after_help = "Example:\n  kubectl get nodes -o json | reweave plan placement --topology - --code rs-6-3 --stripes 1000 -o json"
    )]
    Placement(placement::Arguments),
    /// Plan the repair of failed nodes in a layout
    #[command(after_help = "Example:\n  reweave plan repair --layout layout.json --fail worker-7")]
    Repair(repair::Arguments),
    /// Choose the symbols that rebuild a chunk of an XOR code
    #[command(after_help = "Example:\n  reweave plan symbols --code liber8tion-4 --lost 0")]
    Symbols(symbols::Arguments),
}

pub(crate) fn run(command: Command, output: Output) -> Result<()> {
    match command {
        Command::Placement(arguments) => placement::run(&arguments, output),
        Command::Symbols(arguments) => symbols::run(&arguments, output),
        Command::Repair(arguments) => repair::run(&arguments, output),
    }
}
