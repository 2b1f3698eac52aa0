//! `reweave-agent`: one node in a process.

mod background;

use std::{net::Ipv6Addr, path::PathBuf, process::ExitCode, sync::Arc};

use anyhow::{Context, Result, anyhow, ensure};
use clap::Parser;
use ipnet::IpNet;
use reweave_agent::{Agent, NodeConfig, SecurityFlags, host, parse_network};
use reweave_catalog::Keyring;
use reweave_datapath::{
    Peers,
    net::{Credentials, listen},
};
use reweave_placement::Location;
use reweave_s3::{S3Options, S3Server, Security};
use reweave_types::Size;
use reweave_volume::{Disk, LimitedDisk, LocalDisk, OpenError};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// One Reweave storage node: it keeps chunks on its volumes, and serves S3.
///
/// The root credentials come from REWEAVE_ACCESS_KEY and REWEAVE_SECRET_KEY, and during a rotation the old ones from
/// REWEAVE_PREVIOUS_ACCESS_KEY and REWEAVE_PREVIOUS_SECRET_KEY.
#[derive(Parser)]
#[command(
    version,
    after_help = "Example:\n  reweave-agent --name a1 --rack a --volume /mnt/disk1 --advertise a1.example:7000 \\\n    --catalog etcd://etcd.example:2379 --tls-dir /etc/reweave"
)]
struct Arguments {
    /// The node's name, unique in the cluster
    #[arg(long, value_parser = clap::builder::NonEmptyStringValueParser::new())]
    name: String,
    /// The node's rack. It is recorded when the node first joins
    #[arg(long)]
    rack: Option<String>,
    /// The node's zone. It is recorded when the node first joins
    #[arg(long)]
    zone: Option<String>,
    /// An empty directory, or one that is a volume already. Give one for each disk
    #[arg(long, required_unless_present = "found_volume", value_name = "DIR")]
    volume: Vec<PathBuf>,
    /// A directory that is used if it is a volume already, and otherwise left alone
    #[arg(long, value_name = "DIR")]
    found_volume: Vec<PathBuf>,
    /// The most to store in each directory that is not a file system of its own
    #[arg(long, value_name = "SIZE", env = "REWEAVE_VOLUME_LIMIT")]
    volume_limit: Option<Size>,
    /// The catalogue, as etcd://HOST:PORT[,HOST:PORT...] or postgres://USER@HOST/DATABASE
    #[arg(long, value_name = "URL", env = "REWEAVE_CATALOG", hide_env_values = true)]
    catalog: String,
    /// A directory with ca.crt, tls.crt and tls.key, as `reweave certs` makes
    #[arg(long, value_name = "DIR")]
    tls_dir: PathBuf,
    /// Where to listen for other nodes. Here and below, :PORT is every address of IPv4 and IPv6
    #[arg(
        long,
        default_value = "0.0.0.0:7000",
        value_name = "HOST:PORT",
        env = "REWEAVE_LISTEN_PEER"
    )]
    peer: String,
    /// Where other nodes reach this one [default: the --peer address]
    #[arg(long, value_name = "HOST:PORT")]
    advertise: Option<String>,
    /// Where to serve S3
    #[arg(
        long,
        default_value = "0.0.0.0:9000",
        value_name = "HOST:PORT",
        env = "REWEAVE_LISTEN_S3"
    )]
    s3: String,
    /// Also take BUCKET.DOMAIN as a bucket's host name
    #[arg(long, value_name = "DOMAIN")]
    s3_domain: Vec<String>,
    /// Serve S3 over HTTPS with the tls.crt and tls.key in this directory
    #[arg(long, value_name = "DIR")]
    s3_tls_dir: Option<PathBuf>,
    /// A proxy whose X-Forwarded-For and X-Forwarded-Proto are believed, as an address or a network
    #[arg(long, value_name = "CIDR", value_parser = parse_network)]
    trusted_proxy: Vec<IpNet>,
    #[command(flatten)]
    security: SecurityFlags,
    /// Where to serve /healthz, /readyz and /metrics
    #[arg(
        long,
        default_value = "0.0.0.0:9001",
        value_name = "HOST:PORT",
        env = "REWEAVE_LISTEN_METRICS"
    )]
    metrics: String,
    /// Give every metric this storage_cluster label
    #[arg(long, value_name = "NAME")]
    metrics_label: Option<String>,
}

#[tokio::main]
async fn main() -> ExitCode {
    let arguments = Arguments::parse();
    host::prepare("info");
    match run(arguments).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// A dead disk must not take the node's other disks down with it.
fn lock_disks(dirs: &[PathBuf], limit: Option<Size>) -> Result<Vec<(String, Arc<dyn Disk>)>> {
    let mut disks = Vec::new();
    for (position, dir) in dirs.iter().enumerate() {
        let is_last_chance = disks.is_empty() && position + 1 == dirs.len();
        match LocalDisk::lock(dir) {
            Ok(disk) => disks.push((dir.display().to_string(), limited(disk, limit)?)),
            Err(OpenError::Io(error)) if !is_last_chance => {
                tracing::error!("cannot use {}: {error}", dir.display())
            }
            Err(error) => return Err(error).with_context(|| format!("cannot use {}", dir.display())),
        }
    }
    Ok(disks)
}

/// A file system is its own limit.
fn limited(disk: LocalDisk, limit: Option<Size>) -> Result<Arc<dyn Disk>> {
    Ok(match limit {
        Some(Size(bytes)) if !disk.is_file_system() => Arc::new(LimitedDisk::new(disk, bytes)?),
        _ => Arc::new(disk),
    })
}

/// A pod's manifest cannot know whether its address will need brackets.
fn with_brackets(address: String) -> String {
    match address.rsplit_once(':') {
        Some((host, port)) if host.parse::<Ipv6Addr>().is_ok() => format!("[{host}]:{port}"),
        _ => address,
    }
}

fn lock_found_disks(dirs: &[PathBuf], limit: Option<Size>) -> Vec<(String, Arc<dyn Disk>)> {
    let locked = dirs.chunks(1).map(|dir| lock_disks(dir, limit));
    let usable = locked.filter_map(|disk| disk.inspect_err(|error| tracing::error!("{error:#}")).ok());
    usable.flatten().collect()
}

async fn run(arguments: Arguments) -> Result<()> {
    let keyring = Keyring::from_env().map_err(|error| anyhow!(error))?;
    let stop = host::stop_signal()?;
    let credentials = Credentials::from_dir(&arguments.tls_dir)?;
    let catalog = credentials.movable(credentials.catalog(&arguments.catalog)?, &keyring);

    let mut security = Security::default();
    security.master_keys = arguments.security.master_keys(None)?;
    security.audit = arguments.security.audit_log()?;
    security.trusted_proxies = arguments.trusted_proxy;
    let audit = security.audit.clone();

    let peer = listen(&arguments.peer, "--peer").await?;
    let s3 = listen(&arguments.s3, "--s3").await?;
    let metrics = listen(&arguments.metrics, "--metrics").await?;
    let bound = peer.local_addr()?;
    ensure!(
        arguments.advertise.is_some() || !bound.ip().is_unspecified(),
        "other nodes cannot reach {bound}; give this node's address with --advertise"
    );

    let config = NodeConfig {
        location: Location {
            zone: arguments.zone.unwrap_or_default(),
            rack: arguments.rack.unwrap_or_default(),
        },
        address: arguments.advertise.map_or(bound.to_string(), with_brackets),
        disks: lock_disks(&arguments.volume, arguments.volume_limit)?,
        name: arguments.name,
    };

    let background = background::start().context("cannot start the threads for repair")?;
    let peers = Peers::with_background(Arc::new(credentials), background);
    let registry = host::registry(arguments.metrics_label);
    peers.register(&registry)?;
    audit.register(&registry)?;
    let options = S3Options {
        root: keyring.root().clone(),
        domains: arguments.s3_domain,
        tls_dir: arguments.s3_tls_dir,
    };
    let mut agent = Agent::new(catalog, peers, config).with_keyring(keyring.clone());
    let found = lock_found_disks(&arguments.found_volume, arguments.volume_limit);
    agent.add_found_disks(found).await;
    let agent = Arc::new(agent);
    let s3_server = S3Server::with_security(agent.catalog(), agent.gateway(), options, keyring, security, &registry)?;

    let watched = agent.clone();
    let routes = host::open_routes(move || watched.is_ready(), move || registry.gather());
    tokio::spawn(axum::serve(metrics, routes).into_future());

    let address = s3.local_addr()?;
    tracing::info!("serving S3 on {address}");
    let ended = tokio::select! {
        Err(refusal) = agent.run(peer) => Err(refusal),
        () = s3_server.serve(s3, stop) => Ok(()),
    };
    audit.flush();
    ended
}
