//! Starts a local cluster's catalogue, nodes, coordinator and gateway.

use std::{
    fs::{self, File},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result};
use prometheus::Registry;
use reweave_catalog::{
    Catalog, Keyring,
    records::{Cluster, Move},
};
use reweave_control::{Control, ControlError, Policy, establish};
use reweave_datapath::{
    Gateway, Members, Peers,
    net::{Credentials, Reloading},
};
use reweave_s3::{S3Options, S3Server, Security};
use reweave_types::RootKey;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use super::{
    config::LocalConfig,
    nodes::{Nodes, ensure_no_volumes},
};
use crate::{
    dev_folder,
    serve::{
        control_loop::{self, Lasting},
        tenancy::Tenancy,
    },
};

pub(crate) struct LocalCluster {
    pub(crate) control: Control,
    pub(crate) root: RootKey,
    pub(crate) nodes: Nodes,
    gateway: S3Server,
    registry: Registry,
    coordinator: Coordinator,
    _lock: File,
}

/// All that it takes to start a control loop, and another after a move of the catalogue.
struct Coordinator {
    catalog: Catalog,
    peers: Peers,
    policy: Policy,
    holds_format: bool,
    lifecycle_day: Option<Duration>,
    keyring: Keyring,
    tenancy: Tenancy,
    of_gateway: Lasting,
}

impl Coordinator {
    async fn start(&self) -> Result<(Control, Registry), ControlError> {
        let registry = self.of_gateway.with_new_registry()?;
        let control = Control::start(self.catalog.clone(), self.peers.clone(), self.policy.clone(), &registry).await?;
        control.hold_format(self.holds_format);
        if let Some(day) = self.lifecycle_day {
            control.set_lifecycle_day(day);
        }
        control.raise_format().await?;
        control.set_keyring(self.keyring.clone());
        self.tenancy.apply_to(&control).await?;
        control.check_volumes().await?;
        Ok((control, registry))
    }
}

impl LocalCluster {
    /// `lock` is from [`LocalConfig::lock_if_exists`].
    pub(crate) async fn start(config: LocalConfig, lock: Option<File>) -> Result<Self> {
        let dir = &config.dir;
        let existing = dev_folder::existing_catalog(dir)?;
        let known = match &existing {
            Some(catalog) if catalog.get::<Move>(&()).await?.is_some() => {
                load_members(&movable(catalog.clone(), config.keyring()?)).await?
            }
            Some(catalog) => load_members(catalog).await?,
            None => None,
        };
        let stored_settings = known.as_ref().map(|members| &members.cluster.settings);

        // Everything is checked before anything is made.
        let topology = config.topology(known.as_ref())?;
        let settings = config.stripes.apply_to(stored_settings.cloned())?;
        settings
            .placer(topology.clone())
            .with_context(|| format!("cannot place {}", settings.code))?;
        if let Some(tls_dir) = &config.s3_tls_dir {
            Reloading::server(tls_dir)?;
        }
        if known.is_none() {
            ensure_no_volumes(&dir.join("nodes"))?;
        }

        let nodes_dir = dir.join("nodes");
        fs::create_dir_all(&nodes_dir).with_context(|| format!("cannot make {}", nodes_dir.display()))?;
        let lock = lock.map_or_else(|| dev_folder::lock(dir), Ok)?;
        let catalog = existing.map_or_else(|| dev_folder::open_catalog(dir), Ok)?;
        let keyring = config.keyring()?;
        let tenancy = config.tenancy().await?;
        let root = keyring.root().clone();
        let catalog = movable(catalog, keyring.clone());

        // Nodes that the new settings need must join before those are set.
        establish(&catalog, stored_settings.unwrap_or(&settings)).await?;
        let peers = Peers::new(Arc::new(Credentials::ephemeral()?));
        let nodes = Nodes::new(nodes_dir, catalog.clone(), peers.clone());
        nodes.start_all(&topology, known.as_ref(), config.replace_disks).await;
        establish(&catalog, &settings).await?;

        let coordinator = Coordinator {
            catalog: catalog.clone(),
            peers: peers.clone(),
            policy: config.policy,
            holds_format: config.hold_format,
            lifecycle_day: config.lifecycle_day,
            keyring: keyring.clone(),
            tenancy,
            of_gateway: Lasting::default(),
        };
        coordinator.tenancy.audit.register(&coordinator.of_gateway.0)?;
        let (control, registry) = coordinator.start().await?;

        let options = S3Options {
            root: root.clone(),
            domains: config.s3_domains,
            tls_dir: config.s3_tls_dir,
        };
        let mut security = Security::default();
        security.master_keys = coordinator.tenancy.master_keys.clone();
        security.audit = coordinator.tenancy.audit.clone();
        security.trusted_proxies = config.trusted_proxies;
        let gateway = Gateway::new("dev", catalog.clone(), peers);
        let gateway = S3Server::with_security(catalog, gateway, options, keyring, security, &coordinator.of_gateway.0)?;
        Ok(Self {
            control,
            root,
            nodes,
            gateway,
            registry,
            coordinator,
            _lock: lock,
        })
    }

    pub(crate) async fn serve(self, s3: TcpListener, admin: TcpListener, stop: CancellationToken) -> Result<()> {
        let restart = async || self.coordinator.start().await;
        let tenancy = &self.coordinator.tenancy;
        let first = (self.control, self.registry);
        let ended = tokio::select! {
            () = self.gateway.serve(s3, stop) => Ok(()),
            failed = control_loop::run_and_restart(first, restart, self.root, admin, tenancy.admin_tls.clone()) => failed,
        };
        tenancy.audit.flush();
        ended
    }
}

fn movable(catalog: Catalog, keyring: Keyring) -> Catalog {
    catalog.movable(keyring, Arc::new(|address| address.connect(None)))
}

/// `None` if the catalogue holds no cluster yet.
async fn load_members(catalog: &Catalog) -> Result<Option<Members>> {
    if catalog.get::<Cluster>(&()).await?.is_none() {
        return Ok(None);
    }
    Ok(Some(Members::load(catalog).await?))
}
