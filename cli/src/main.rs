//! `reweave`: the demo, clusters on one machine, the coordinator, admin commands and offline plans.

mod admin;
mod demo;
mod offline;
mod output;
#[cfg(test)]
mod reference;
mod serve;

use std::{io::Write, process::ExitCode};

use clap::{CommandFactory, Parser, Subcommand};
use output::Output;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// S3-compatible, erasure-coded object storage that repairs at the speed of the rack uplinks.
#[derive(Parser)]
#[command(name = "reweave", version, after_help = "Example:\n  reweave demo")]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// How to print the result
    #[arg(short, long, global = true, value_enum, default_value_t)]
    output: Output,
    #[command(flatten)]
    target: admin::Target,
}

#[derive(Subcommand)]
enum Command {
    /// Store files on 16 nodes, destroy one, rebuild it, and check every byte
    #[command(after_help = "Example:\n  reweave demo ~/Pictures")]
    Demo(demo::Arguments),
    /// Run a whole cluster in one process
    #[command(after_help = "Example:\n  reweave dev --dir /tmp/cluster --racks 5 --nodes-per-rack 3 --code rs-3-2")]
    Dev(serve::dev::Arguments),
    /// Run the control loop for agents on plain hosts
    #[command(after_help = "Example:\n  reweave coordinator --catalog etcd://etcd.example:2379 --tls-dir /etc/reweave")]
    Coordinator(serve::coordinator::Arguments),
    /// Make or renew the certificates that a cluster on plain hosts shares
    #[command(after_help = "Example:\n  reweave certs /etc/reweave --host etcd.example")]
    Certs(serve::certs::Arguments),
    /// Show the cluster's health, nodes and jobs
    #[command(after_help = "Example:\n  reweave status -o json")]
    Status,
    /// List the objects that cannot be read with the disks that answer now
    #[command(after_help = "Example:\n  reweave lost -o json")]
    Lost,
    /// Give the address of a page that shows nodes and jobs
    #[command(after_help = "Example:\n  kubectl reweave page -n storage")]
    Page,
    /// Rebuild lost chunks
    #[command(after_help = "Example:\n  reweave repair --node r2n1 --limit 150Mbit --wait")]
    Repair(admin::job::Repair),
    /// Even out the nodes and move misplaced chunks to safety, or bring chunks back to a replaced node
    #[command(after_help = "Example:\n  reweave rebalance --limit 150Mbit --wait")]
    Rebalance(admin::job::Common),
    /// Move all chunks off nodes, so that they can be removed
    #[command(after_help = "Example:\n  reweave drain r2n1 --wait")]
    Drain(admin::job::Drain),
    /// Give back the space of deleted objects
    #[command(after_help = "Example:\n  reweave compact --wait")]
    Compact(admin::job::Compact),
    /// Keep or remove a draining node
    #[command(subcommand, after_help = "Example:\n  reweave node remove r2n1")]
    Node(admin::node::Command),
    /// Read and check every chunk, and rebuild the bad ones
    #[command(after_help = "Example:\n  reweave scrub --limit 50MB/s --wait")]
    Scrub(admin::job::Scrub),
    /// Back up or restore the catalogue
    #[command(subcommand, after_help = "Example:\n  reweave catalog backup /backups/monday")]
    Catalog(admin::catalog::Command),
    /// List, slow down, suspend or cancel jobs
    #[command(subcommand, after_help = "Example:\n  reweave job limit repair-1a2b3c4d 300Mbit")]
    Job(admin::job::Command),
    /// Manage access keys
    #[command(subcommand, after_help = "Example:\n  reweave key put backup --grant archive=write")]
    Key(admin::key::Command),
    /// Plan placement or repair, with no cluster
    #[command(
        subcommand,
        after_help = "Example:\n  reweave plan symbols --code liber8tion-4 --lost 0"
    )]
    Plan(offline::Command),
    /// Compare placements and repair methods on a real or made-up topology
    #[command(
        after_help = "Example:\n  reweave simulate --racks 5 --nodes-per-rack 8 --code rs-6-3 --uplink 10Gbit --svg repair.svg"
    )]
    Simulate(offline::simulate::Arguments),
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(reweave completions bash)")]
    Completions { shell: clap_complete::Shell },
}

#[tokio::main]
async fn main() -> ExitCode {
    let Cli {
        command,
        output,
        target,
    } = Cli::parse();
    if target.kubernetes.is_given()
        && matches!(
            command,
            Command::Demo(_)
                | Command::Dev(_)
                | Command::Coordinator(_)
                | Command::Certs(_)
                | Command::Plan(_)
                | Command::Simulate(_)
        )
    {
        let why = "--cluster, --namespace and --context are only for commands that talk to a running cluster";
        Cli::command()
            .error(clap::error::ErrorKind::ArgumentConflict, why)
            .exit();
    }
    reweave_agent::host::prepare(if matches!(command, Command::Dev(_) | Command::Coordinator(_)) {
        "info"
    } else {
        "error"
    });
    let (admin, client) = (&target.admin, || target.client());
    let outcome = async {
        match command {
            Command::Demo(arguments) => demo::run(arguments, output).await,
            Command::Dev(arguments) => serve::dev::run(arguments, admin.as_deref(), output).await,
            Command::Coordinator(arguments) => serve::coordinator::run(arguments, admin.as_deref()).await,
            Command::Certs(arguments) => serve::certs::run(&arguments, output),
            Command::Status => admin::status::run(&client().await?, output).await,
            Command::Lost => admin::lost::run(&client().await?, output).await,
            Command::Repair(arguments) => admin::job::repair(&client().await?, arguments, output).await,
            Command::Rebalance(arguments) => admin::job::rebalance(&client().await?, arguments, output).await,
            Command::Simulate(arguments) => offline::simulate::run(&arguments, output),
            Command::Scrub(arguments) => admin::job::scrub(&client().await?, arguments, output).await,
            Command::Catalog(command) => admin::catalog::run(command, &target, output).await,
            Command::Job(command) => admin::job::run(&client().await?, command, output).await,
            Command::Key(command) => admin::key::run(&client().await?, command, output).await,
            Command::Page => admin::status::page(&client().await?, output).await,
            Command::Drain(arguments) => admin::job::drain(&client().await?, arguments, output).await,
            Command::Compact(arguments) => admin::job::compact(&client().await?, arguments, output).await,
            Command::Node(command) => admin::node::run(&client().await?, command, output).await,
            Command::Plan(command) => offline::run(command, output),
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "reweave", &mut script);
                Ok(std::io::stdout().write_all(&script)?)
            }
        }
    };
    outcome
        .await
        .map_or_else(|error| output::fail(&error), |()| ExitCode::SUCCESS)
}
