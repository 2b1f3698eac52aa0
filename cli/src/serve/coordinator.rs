use std::{path::PathBuf, sync::Arc};

use anyhow::{Result, anyhow};
use prometheus::Registry;
use reweave_catalog::{Catalog, records::Cluster};
use reweave_control::{Control, establish};
use reweave_datapath::{Peers, net::Credentials};
use reweave_placement::FailureDomain;
use reweave_types::RootKey;

use super::{PolicyOptions, StripeOptions};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The catalogue, as etcd://HOST:PORT[,HOST:PORT...]
    #[arg(long, value_name = "URL")]
    catalog: String,
    /// A directory with ca.crt, tls.crt and tls.key, as `reweave certs` makes
    #[arg(long, value_name = "DIR")]
    tls_dir: PathBuf,
    /// What a stripe must survive the loss of: rack, zone or node [default: rack]
    #[arg(long, value_name = "LEVEL")]
    failure_domain: Option<FailureDomain>,
    #[command(flatten)]
    stripes: StripeOptions,
    #[command(flatten)]
    policy: PolicyOptions,
}

pub(crate) async fn run(arguments: Arguments, admin: Option<&str>) -> Result<()> {
    let root = RootKey::required().map_err(|error| anyhow!(error))?;
    let credentials = Credentials::from_dir(&arguments.tls_dir)?;
    let (catalog, admin) = (Catalog::new(credentials.catalog(&arguments.catalog)?), super::listen_admin(admin).await?);
    let mut settings =
        arguments.stripes.over(catalog.get::<Cluster>(&()).await?.map(|cluster| cluster.record.settings))?;
    settings.failure_domain = arguments.failure_domain.unwrap_or(settings.failure_domain);
    establish(&catalog, &settings).await?;

    let registry = Registry::new();
    let control =
        Control::start(catalog, Peers::new(Arc::new(credentials)), (&arguments.policy).into(), &registry).await?;
    tracing::info!("coordinating, with the admin API on {}", admin.local_addr()?);
    reweave_agent::host::stop_signal()?
        .run_until_cancelled(super::host(control, root, registry, admin))
        .await
        .unwrap_or(Ok(()))
}
