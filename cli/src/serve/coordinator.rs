//! `reweave coordinator`: the control loop for agents on plain hosts.

use std::{path::PathBuf, sync::Arc};

use anyhow::{Result, anyhow};
use reweave_catalog::{Keyring, records::Cluster};
use reweave_control::{
    Control, ControlError,
    backup::Schedule,
    establish,
    upkeep::{Tenancy, Upkeep},
};
use reweave_datapath::{Peers, net::Credentials};
use reweave_placement::FailureDomain;
use reweave_types::Period;

use super::{
    control_loop::{self, Lasting},
    options::{PolicyOptions, StripeOptions},
    tenancy::TenancyOptions,
};
use crate::locations::backup_place;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The catalogue, as etcd://HOST:PORT[,HOST:PORT...] or postgres://USER@HOST/DATABASE
    #[arg(long, value_name = "URL", env = "REWEAVE_CATALOG", hide_env_values = true)]
    catalog: String,
    /// A directory with ca.crt, tls.crt and tls.key, as `reweave certs` makes
    #[arg(long, value_name = "DIR")]
    tls_dir: PathBuf,
    /// What a stripe must survive the loss of: rack, zone or node [default: rack]
    #[arg(long, value_name = "LEVEL")]
    failure_domain: Option<FailureDomain>,
    /// A folder for backups of the catalogue: a path, or s3://BUCKET/PREFIX with the AWS_ variables set
    #[arg(long, value_name = "URL")]
    backup_to: Option<String>,
    /// How often to make one
    #[arg(long, default_value = "1h", value_name = "TIME", requires = "backup_to")]
    backup_every: Period,
    /// How many to keep
    #[arg(long, default_value = "24", value_name = "COUNT", requires = "backup_to")]
    backup_keep: std::num::NonZeroUsize,
    /// Never compact or defragment etcd, lay ballast in it or lift its alarm, since something else maintains it
    #[arg(long)]
    no_etcd_upkeep: bool,
    #[command(flatten)]
    stripes: StripeOptions,
    #[command(flatten)]
    policy: PolicyOptions,
    #[command(flatten)]
    tenancy: TenancyOptions,
}

pub(crate) async fn run(arguments: Arguments, admin: Option<&str>) -> Result<()> {
    let keyring = Keyring::from_env().map_err(|error| anyhow!(error))?;
    let root = keyring.root().clone();
    let backup_folder = arguments.backup_to.as_deref().map(backup_place).transpose()?;
    let credentials = Credentials::from_dir(&arguments.tls_dir)?;
    let catalog = credentials.movable(credentials.catalog(&arguments.catalog)?, &keyring);
    let sharing = arguments.tenancy.open(None).await?;
    let admin = control_loop::listen_admin(admin).await?;

    let of_upkeep = Lasting::default();
    sharing.audit.register(&of_upkeep.0)?;
    let tenancy = if arguments.no_etcd_upkeep {
        Tenancy::Guest
    } else {
        Tenancy::Shared
    };
    let mut upkeep = Upkeep::new(&catalog, tenancy, &of_upkeep.0)?;

    let cluster = catalog.get::<Cluster>(&()).await?;
    let stored = cluster.map(|cluster| cluster.record.settings);
    let mut settings = arguments.stripes.apply_to(stored)?;
    settings.failure_domain = arguments.failure_domain.unwrap_or(settings.failure_domain);
    // Settings that are refused must not cost etcd a defragmentation at each start. Good ones may need its alarm lifted.
    match establish(&catalog, &settings).await {
        Err(ControlError::Catalog(error)) if error.is_full() => {
            upkeep.pass().await;
            establish(&catalog, &settings).await?;
        }
        established => {
            established?;
            upkeep.pass().await;
        }
    }
    tokio::spawn(upkeep.run());

    let peers = Peers::new(Arc::new(credentials));
    let schedule = backup_folder.map(|folder| Schedule {
        folder: Ok(folder),
        every: arguments.backup_every.0,
        keep: arguments.backup_keep.get(),
        root: root.clone(),
    });
    let start = async || {
        let registry = of_upkeep.with_new_registry()?;
        let control = Control::start(catalog.clone(), peers.clone(), (&arguments.policy).into(), &registry).await?;
        control.hold_format(arguments.policy.hold_format);
        control.set_keyring(keyring.clone());
        control.schedule_backups(schedule.clone());
        sharing.apply_to(&control).await?;
        Ok((control, registry))
    };
    let first = start().await?;

    let address = admin.local_addr()?;
    tracing::info!("coordinating, with the admin API on {address}");
    let stop = reweave_agent::host::stop_signal()?;
    let running = control_loop::run_and_restart(first, start, root, admin, sharing.admin_tls.clone());
    let ended = stop.run_until_cancelled(running).await;
    sharing.audit.flush();
    ended.unwrap_or(Ok(()))
}
