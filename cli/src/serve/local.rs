//! A whole cluster in one process. Its nodes talk over real loopback sockets, with TLS.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use prometheus::Registry;
use reweave_agent::{NodeConfig, join};
use reweave_catalog::{Catalog, Embedded, records::Cluster};
use reweave_control::{Control, Policy, establish};
use reweave_datapath::{
    Gateway, Members, Peers,
    net::{Credentials, Reloading},
};
use reweave_placement::{Member, Placer, Topology};
use reweave_s3::{S3Options, S3Server};
use reweave_types::RootKey;
use reweave_volume::{Identity, LocalDisk, OpenError};
use tokio::net::TcpListener;
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use super::{StripeOptions, write_private};

pub(crate) const CATALOG: &str = "catalog/catalog.redb";

pub(crate) struct Recipe {
    pub(crate) dir: PathBuf,
    pub(crate) racks: Option<u8>,
    pub(crate) nodes_per_rack: Option<u8>,
    pub(crate) stripes: StripeOptions,
    pub(crate) policy: Policy,
    /// `None` for the pair that is kept in the directory.
    pub(crate) root: Option<RootKey>,
    pub(crate) s3_domains: Vec<String>,
    pub(crate) s3_tls_dir: Option<PathBuf>,
}

pub(crate) struct LocalCluster {
    pub(crate) control: Control,
    pub(crate) root: RootKey,
    pub(crate) nodes: Nodes,
    gateway: S3Server,
    registry: Registry,
    _lock: File,
}

/// Each node's task. Dropping one is a power cut.
#[derive(Clone)]
pub(crate) struct Nodes {
    dir: PathBuf,
    catalog: Catalog,
    peers: Peers,
    running: Arc<Mutex<BTreeMap<String, AbortOnDropHandle<()>>>>,
}

fn lock(dir: &Path) -> Result<File> {
    let file = File::open(dir).with_context(|| format!("cannot open {}", dir.display()))?;
    ensure!(
        file.metadata()?.is_dir(),
        "{} is not a directory; give another --dir",
        dir.display()
    );
    ensure!(
        file.try_lock().is_ok(),
        "{} is in use by another `reweave dev`; stop that one, or give another --dir",
        dir.display()
    );
    Ok(file)
}

impl Recipe {
    /// Locks the directory, if it exists. Nothing is made until everything has been checked.
    pub(crate) fn claim(&self) -> Result<Option<File>> {
        self.dir.exists().then(|| lock(&self.dir)).transpose()
    }

    fn topology(&self, known: Option<&Members>) -> Result<Topology> {
        let racks = known.map_or(&[][..], |members| members.topology.domains());
        let size = |flag: &str, given: Option<u8>, had: usize| match given.map(usize::from) {
            Some(given) if given < had => bail!(
                "{} has a cluster with {flag} {had}, and nodes with data cannot be left out; give {had} or more",
                self.dir.display()
            ),
            given => Ok(given.unwrap_or(if had == 0 { 4 } else { had })),
        };
        let widest = racks.iter().map(|rack| rack.nodes.len()).max().unwrap_or(0);
        Ok(Topology::of_racks(&vec![
            size(
                "--nodes-per-rack",
                self.nodes_per_rack,
                widest
            )?;
            size("--racks", self.racks, racks.len())?
        ]))
    }

    fn root(&self) -> Result<RootKey> {
        let path = self.dir.join("credentials");
        if let Some(root) = &self.root {
            return Ok(root.clone());
        }
        if !path.exists() {
            let RootKey { access_key, secret_key } = RootKey::random();
            write_private(
                &path,
                &format!(
                    "{}={access_key}\n{}={secret_key}\n",
                    RootKey::ACCESS_VARIABLE,
                    RootKey::SECRET_VARIABLE
                ),
            )?;
        }
        let text = fs::read_to_string(&path)?;
        let value = |name: &str| {
            text.lines()
                .find_map(|line| Some(line.trim().strip_prefix(name)?.strip_prefix('=')?.to_owned()))
        };
        let pair = value(RootKey::ACCESS_VARIABLE)
            .zip(value(RootKey::SECRET_VARIABLE))
            .filter(|(_, secret)| !secret.is_empty());
        let (access_key, secret_key) =
            pair.with_context(|| format!("{} is damaged; delete it to get a new pair", path.display()))?;
        Ok(RootKey { access_key, secret_key })
    }
}

fn identity(dir: &Path) -> Option<Identity> {
    Identity::read(&LocalDisk::lock(dir).ok()?).ok()?
}

impl LocalCluster {
    /// With `replace_disks`, a node whose folder is deleted while it runs comes back with a blank one.
    pub(crate) async fn start(recipe: Recipe, claimed: Option<File>, replace_disks: bool) -> Result<Self> {
        let (dir, file) = (&recipe.dir, recipe.dir.join(CATALOG));
        let open = || {
            Embedded::open(&file)
                .map(Catalog::new)
                .with_context(|| format!("cannot open {}", file.display()))
        };
        let existing = file.exists().then(open).transpose()?;
        let known = match &existing {
            Some(catalog) if catalog.get::<Cluster>(&()).await?.is_some() => Some(Members::load(catalog).await?),
            _ => None,
        };
        let topology = recipe.topology(known.as_ref())?;
        let settings = recipe
            .stripes
            .over(known.as_ref().map(|members| members.cluster.settings.clone()))?;
        Placer::new(topology.clone(), settings.shape(), settings.placement)
            .with_context(|| format!("cannot place {}", settings.code))?;
        recipe.s3_tls_dir.as_deref().map(Reloading::server).transpose()?;
        let mut folders = fs::read_dir(dir.join("nodes"))
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.path())
            .filter(|_| known.is_none());
        if let Some((folder, found)) = folders.find_map(|folder| Some((folder.clone(), identity(&folder)?))) {
            bail!("cannot use {}: {}", folder.display(), OpenError::Foreign(found.cluster));
        }

        for folder in ["catalog", "nodes"] {
            fs::create_dir_all(dir.join(folder))
                .with_context(|| format!("cannot make {}", dir.join(folder).display()))?;
        }
        let (lock, catalog) = (claimed.map_or_else(|| lock(dir), Ok)?, existing.map_or_else(open, Ok)?);
        File::open(dir.join("catalog"))?
            .sync_all()
            .and_then(|()| lock.sync_all())?;
        let root = recipe.root()?;
        // Nodes that the new settings need must join before those are set.
        establish(
            &catalog,
            known.as_ref().map_or(&settings, |members| &members.cluster.settings),
        )
        .await?;
        let peers = Peers::new(Arc::new(Credentials::ephemeral()?));
        let nodes = Nodes {
            dir: dir.join("nodes"),
            catalog: catalog.clone(),
            peers: peers.clone(),
            running: Arc::default(),
        };
        // Nodes that still have their own volume go first, so that it is the copy of one that gets refused.
        let mut members: Vec<&Member> = topology.nodes().map(|node| topology.member(node)).collect();
        let recorded = |name: &str| {
            Some(
                known
                    .as_ref()?
                    .volumes
                    .get(&identity(&nodes.dir.join(name))?.volume)?
                    .node
                    == name,
            )
        };
        members.sort_by_cached_key(|member| recorded(&member.name) != Some(true));
        for member in members {
            nodes
                .start(member.clone(), replace_disks)
                .await
                .unwrap_or_else(|error| tracing::error!("node {} stays down: {error:#}", member.name));
        }

        establish(&catalog, &settings).await?;
        let registry = Registry::new();
        let control = Control::start(catalog.clone(), peers.clone(), recipe.policy, &registry).await?;
        control.check_volumes().await?;
        let options = S3Options {
            root: root.clone(),
            domains: recipe.s3_domains,
            tls_dir: recipe.s3_tls_dir,
        };
        let gateway = S3Server::new(catalog.clone(), Gateway::new("dev", catalog, peers), options, &registry)?;
        Ok(Self {
            control,
            root,
            nodes,
            gateway,
            registry,
            _lock: lock,
        })
    }

    pub(crate) async fn serve(self, s3: TcpListener, admin: TcpListener, stop: CancellationToken) -> Result<()> {
        tokio::select! {
            () = self.gateway.serve(s3, stop) => Ok(()),
            failed = super::host(self.control, self.root, self.registry, admin) => failed,
        }
    }
}

impl Nodes {
    async fn start(&self, member: Member, replace_disk: bool) -> Result<()> {
        let (dir, catalog, peers, name) = (
            self.dir.join(&member.name),
            self.catalog.clone(),
            self.peers.clone(),
            member.name.clone(),
        );
        let folder = dir.clone();
        let boot = move || {
            let (dir, catalog, peers, Member { name, location }) =
                (dir.clone(), catalog.clone(), peers.clone(), member.clone());
            async move {
                fs::create_dir_all(&dir)?;
                File::open(dir.join(".."))?.sync_all()?;
                let listener = TcpListener::bind("127.0.0.1:0").await?;
                let disks = vec![(dir.display().to_string(), Arc::new(LocalDisk::lock(&dir)?) as _)];
                let config = NodeConfig {
                    name,
                    location,
                    address: listener.local_addr()?.to_string(),
                    disks,
                };
                anyhow::Ok(join(&catalog, peers, &config).await?.serve(listener))
            }
        };
        let mut node = boot().await;
        let task = match node {
            Err(error) => return Err(error),
            Ok(_) => tokio::spawn(async move {
                while let Ok(serving) = node {
                    tokio::select! { () = serving => {}, () = vanished(&folder), if replace_disk => {} }
                    node = boot()
                        .await
                        .inspect_err(|error| tracing::error!("cannot replace {}: {error:#}", folder.display()));
                }
            }),
        };
        self.running
            .lock()
            .map(|mut running| running.insert(name, AbortOnDropHandle::new(task)))
            .ok();
        Ok(())
    }

    /// Stops the node and deletes its disk.
    pub(crate) fn destroy(&self, name: &str) -> Result<()> {
        self.running.lock().map(|mut running| running.remove(name)).ok();
        Ok(fs::remove_dir_all(self.dir.join(name))?)
    }
}

/// Two looks in a row, so that a folder that is only being renamed is not replaced.
async fn vanished(dir: &Path) {
    let mut misses = 0;
    while misses < 2 {
        tokio::time::sleep(Duration::from_millis(500)).await;
        misses = if dir.exists() { 0 } else { misses + 1 };
    }
}
