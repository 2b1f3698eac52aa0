//! `reweave`: the demo, clusters on one machine, the coordinator, admin commands and offline plans.

mod admin;
mod demo;
mod dev_folder;
mod input;
mod locations;
mod offline;
mod output;
#[cfg(test)]
mod reference;
mod serve;

use std::{io::Write, process::ExitCode};

use clap::{CommandFactory, Parser, Subcommand, error::ErrorKind};

use crate::{
    admin::{job, target::Target},
    output::Output,
};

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
    target: Target,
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
    /// Check Kubernetes for what a StorageCluster needs, before the install or after it
    #[command(
        after_help = "Example:\n  kubectl reweave doctor --file store.yaml\n  kubectl reweave doctor --bundle report.json"
    )]
    Doctor(admin::doctor::Arguments),
    /// List the objects that cannot be read with the disks that answer now
    #[command(after_help = "Example:\n  reweave lost -o json")]
    Lost,
    /// Give the address of a page that shows nodes and jobs
    #[command(after_help = "Example:\n  kubectl reweave page -n storage")]
    Page,
    /// Rebuild lost chunks
    #[command(after_help = "Example:\n  reweave repair --node r2n1 --limit 150Mbit --wait")]
    Repair(job::start::Repair),
    /// Even out the nodes and move misplaced chunks to safety, or bring chunks back to a replaced node
    #[command(after_help = "Example:\n  reweave rebalance --limit 150Mbit --wait")]
    Rebalance(job::start::MoveOptions),
    /// Move all chunks off nodes, so that they can be removed
    #[command(after_help = "Example:\n  reweave drain r2n1 --wait")]
    Drain(job::start::Drain),
    /// Give back the space of deleted objects
    #[command(after_help = "Example:\n  reweave compact --wait")]
    Compact(job::start::Compact),
    /// List or free the files of stripes that the catalogue does not know
    #[command(after_help = "Example:\n  reweave leftovers --free")]
    Leftovers(admin::leftovers::Arguments),
    /// Keep or remove a draining node
    #[command(subcommand, after_help = "Example:\n  reweave node remove r2n1")]
    Node(admin::node::Command),
    /// Read and check every chunk, and rebuild the bad ones
    #[command(after_help = "Example:\n  reweave scrub --limit 50MB/s --wait")]
    Scrub(job::start::Scrub),
    /// Back up the catalogue, restore it, or recover it from the disks
    #[command(subcommand, after_help = "Example:\n  reweave catalog backup /backups/monday")]
    Catalog(admin::catalog::Command),
    /// List, slow down, suspend or cancel jobs
    #[command(subcommand, after_help = "Example:\n  reweave job limit repair-1a2b3c4d 300Mbit")]
    Job(job::manage::Command),
    /// List buckets and what they hold, set a quota, or undo changes
    #[command(subcommand, after_help = "Example:\n  reweave bucket set photos --quota 500GiB")]
    Bucket(admin::bucket::Command),
    /// Manage access keys
    #[command(subcommand, after_help = "Example:\n  reweave key put backup --grant archive=write")]
    Key(admin::key::Command),
    /// Manage the issuers whose identity tokens can act as keys
    #[command(subcommand, after_help = "Example:\n  reweave issuer put https://login.example")]
    Issuer(admin::issuer::Command),
    /// See which master keys are in use, or finish the rotation of one
    #[command(subcommand, after_help = "Example:\n  reweave encryption rewrap")]
    Encryption(admin::encryption::Command),
    /// Plan placement or repair, with no cluster
    #[command(
        subcommand,
        after_help = "Example:\n  reweave plan symbols --code liber8tion-4 --lost 0"
    )]
    Plan(offline::Command),
    /// Compare codes, or placements and repair methods, on a real or made-up topology
    #[command(
        after_help = "Example:\n  reweave simulate --zones 3 --racks 6 --nodes-per-rack 6 --price 0.02\n  reweave simulate --racks 5 --nodes-per-rack 8 --code rs-6-3 --uplink 10Gbit --svg repair.svg"
    )]
    Simulate(offline::simulate::Arguments),
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(reweave completions bash)")]
    Completions { shell: clap_complete::Shell },
}

impl Command {
    fn refuses_kubernetes_options(&self) -> bool {
        matches!(
            self,
            Self::Demo(_) | Self::Dev(_) | Self::Coordinator(_) | Self::Certs(_) | Self::Plan(_) | Self::Simulate(_)
        )
    }

    fn log_level(&self) -> &'static str {
        match self {
            Self::Dev(_) | Self::Coordinator(_) => "info",
            _ => "error",
        }
    }
}

#[tokio::main]
async fn main() -> ExitCode {
    let cli = Cli::parse();
    if cli.target.kubernetes.is_given() && cli.command.refuses_kubernetes_options() {
        let why = "--cluster, --namespace and --context are only for commands that talk to a running cluster";
        Cli::command().error(ErrorKind::ArgumentConflict, why).exit();
    }

    if cli.target.admin.is_some() && matches!(cli.command, Command::Doctor(_)) {
        let why = "doctor asks Kubernetes, so it takes no --admin";
        Cli::command().error(ErrorKind::ArgumentConflict, why).exit();
    }

    reweave_agent::host::prepare(cli.command.log_level());
    match run(cli.command, &cli.target, cli.output).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => output::fail(&error),
    }
}

async fn run(command: Command, target: &Target, output: Output) -> anyhow::Result<()> {
    let admin_address = target.admin.as_deref();
    let client = || target.client();
    match command {
        Command::Demo(arguments) => demo::run(arguments, output).await,
        Command::Dev(arguments) => serve::dev::run(arguments, admin_address, output).await,
        Command::Coordinator(arguments) => serve::coordinator::run(arguments, admin_address).await,
        Command::Certs(arguments) => serve::certs::run(&arguments, output),

        Command::Status => admin::status::run(&client().await?, output).await,
        Command::Doctor(arguments) => admin::doctor::run(arguments, target, output).await,
        Command::Lost => admin::lost::run(&client().await?, output).await,
        Command::Leftovers(arguments) => admin::leftovers::run(&client().await?, arguments, output).await,
        Command::Page => admin::status::page(&client().await?, output).await,
        Command::Node(command) => admin::node::run(&client().await?, command, output).await,
        Command::Catalog(command) => admin::catalog::run(command, target, output).await,
        Command::Bucket(command) => admin::bucket::run(&client().await?, command, output).await,
        Command::Key(command) => admin::key::run(&client().await?, command, output).await,
        Command::Issuer(command) => admin::issuer::run(&client().await?, command, output).await,
        Command::Encryption(command) => admin::encryption::run(&client().await?, command, output).await,

        Command::Repair(arguments) => job::start::repair(&client().await?, arguments, output).await,
        Command::Rebalance(arguments) => job::start::rebalance(&client().await?, arguments, output).await,
        Command::Drain(arguments) => job::start::drain(&client().await?, arguments, output).await,
        Command::Compact(arguments) => job::start::compact(&client().await?, arguments, output).await,
        Command::Scrub(arguments) => job::start::scrub(&client().await?, arguments, output).await,
        Command::Job(command) => job::manage::run(&client().await?, command, output).await,

        Command::Plan(command) => offline::run(command, output),
        Command::Simulate(arguments) => offline::simulate::run(&arguments, output),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "reweave", &mut script);
            Ok(std::io::stdout().write_all(&script)?)
        }
    }
}
