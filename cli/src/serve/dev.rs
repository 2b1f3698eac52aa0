//! `reweave dev`: a whole cluster in one process.

use std::{path::PathBuf, time::Duration};

use anyhow::{Result, anyhow, ensure};
use ipnet::IpNet;
use reweave_agent::parse_network;
use reweave_datapath::net::listen;
use reweave_types::{Period, RootKey};

use super::{
    control_loop,
    local::{LocalCluster, LocalConfig},
    options::{PolicyOptions, StripeOptions},
    tenancy::TenancyOptions,
};
use crate::output::Output;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Where the catalogue and every node's volume are kept
    #[arg(long)]
    dir: PathBuf,
    /// [default: 4, or as many as DIR has]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u8).range(1..=64))]
    racks: Option<u8>,
    /// [default: 4, or as many as DIR has]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u8).range(1..=64))]
    nodes_per_rack: Option<u8>,
    #[command(flatten)]
    stripes: StripeOptions,
    /// Where to serve S3
    #[arg(long, default_value = "127.0.0.1:9000", value_name = "HOST:PORT")]
    s3: String,
    /// Also take BUCKET.DOMAIN as a bucket's host name
    #[arg(long, default_value = "localhost", value_name = "DOMAIN")]
    s3_domain: Vec<String>,
    /// Serve S3 over HTTPS with the tls.crt and tls.key in this directory
    #[arg(long, value_name = "DIR")]
    s3_tls_dir: Option<PathBuf>,
    /// A proxy whose X-Forwarded-For and X-Forwarded-Proto are believed, as an address or a network
    #[arg(long, value_name = "CIDR", value_parser = parse_network)]
    trusted_proxy: Vec<IpNet>,
    #[command(flatten)]
    tenancy: TenancyOptions,
    #[command(flatten)]
    policy: PolicyOptions,
    /// Have lifecycle rules count days of this length, to try them out. They do delete that much sooner
    #[arg(long, value_name = "TIME", value_parser = parse_day)]
    lifecycle_day: Option<Duration>,
}

fn parse_day(text: &str) -> Result<Duration> {
    let Period(day) = text.parse()?;
    ensure!((1..=86_400).contains(&day.as_secs()), "a day is from 1s to 24h");
    Ok(day)
}

pub(crate) async fn run(arguments: Arguments, admin: Option<&str>, output: Output) -> Result<()> {
    let root = RootKey::from_env().map_err(|error| anyhow!(error))?;
    let root_is_given = root.is_some();
    let scheme = |has_tls| if has_tls { "https" } else { "http" };
    let s3_scheme = scheme(arguments.s3_tls_dir.is_some());
    let admin_scheme = scheme(arguments.tenancy.has_admin_tls());
    let config = LocalConfig {
        dir: arguments.dir,
        racks: arguments.racks,
        nodes_per_rack: arguments.nodes_per_rack,
        stripes: arguments.stripes,
        policy: (&arguments.policy).into(),
        hold_format: arguments.policy.hold_format,
        lifecycle_day: arguments.lifecycle_day,
        root,
        s3_domains: arguments.s3_domain,
        s3_tls_dir: arguments.s3_tls_dir,
        trusted_proxies: arguments.trusted_proxy,
        tenancy: arguments.tenancy,
        replace_disks: true,
    };

    let lock = config.lock_if_exists()?;
    let s3 = listen(&arguments.s3, "--s3").await?;
    let admin = control_loop::listen_admin(admin).await?;
    let s3_url = format!("{s3_scheme}://{}", s3.local_addr()?);
    let admin_url = format!("{admin_scheme}://{}", admin.local_addr()?);
    let stop = reweave_agent::host::stop_signal()?;
    let cluster = LocalCluster::start(config, lock).await?;

    let status = cluster.control.last_status();
    let RootKey { access_key, secret_key } = cluster.root.clone();
    // A secret that the user gave is not printed.
    let secret_key = if root_is_given { None } else { Some(secret_key) };

    let mut text = format!(
        "{} nodes, {}, kernel {}",
        status.nodes.len(),
        status.code,
        status.kernel
    );
    text += &format!("\nS3     {s3_url}\nAdmin  {admin_url}");
    if let Some(secret_key) = &secret_key {
        text += &format!("\n\nexport {}={access_key}", RootKey::ACCESS_VARIABLE);
        text += &format!("\nexport {}={secret_key}", RootKey::SECRET_VARIABLE);
    }
    let ready =
        serde_json::json!({ "s3": s3_url, "admin": admin_url, "accessKey": access_key, "secretKey": secret_key });
    output.print(&ready, |_| text)?;

    cluster.serve(s3, admin, stop).await
}
