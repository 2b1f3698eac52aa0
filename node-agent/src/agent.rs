//! A node's life: it waits until the catalogue holds its cluster, joins, and starts over if the catalogue changes
//! under it. Its volumes are served all the while.

use std::{collections::BTreeMap, convert::Infallible, io, sync::Arc, time::Duration};

use anyhow::{Result, ensure};
use async_trait::async_trait;
use reweave_catalog::{
    Catalog, CatalogError, Keyring,
    records::{DiskContent, Waiting},
};
use reweave_datapath::{
    Gateway, PeerService, Peers,
    net::{Connection, Listener},
};
use reweave_types::ClusterId;
use reweave_volume::Disk;
use tokio::{
    sync::{Mutex, watch},
    time::{Instant, sleep},
};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    gate::Gate,
    join::{NodeConfig, Unrecorded, join_even_if_full},
    membership::{Departure, Membership},
    waiting::{self, Survey, Wait},
};

const CHECK_EVERY: Duration = Duration::from_secs(2);
/// Longer than an election of etcd's takes.
const CUT_OFF_AFTER: Duration = Duration::from_secs(6);
const RETRY: Duration = Duration::from_millis(500);

pub struct Agent {
    catalog: Catalog,
    peers: Peers,
    config: NodeConfig,
    gate: Arc<Gate>,
    gateway: Gateway,
    keyring: Option<Keyring>,
    /// Those that were given only in case they held a volume.
    unused_disks: BTreeMap<String, DiskContent>,
    /// When the catalogue last answered this member.
    last_answer: watch::Sender<Instant>,
}

struct Entered {
    membership: Membership,
    unrecorded: Option<Unrecorded>,
}

impl Agent {
    pub fn new(catalog: Catalog, peers: Peers, config: NodeConfig) -> Self {
        let gate = Gate::closed(&config.name, catalog.clone());
        Self {
            gateway: Gateway::new(&config.name, gate.catalog(), peers.clone()),
            catalog,
            peers,
            config,
            gate,
            keyring: None,
            unused_disks: BTreeMap::new(),
            last_answer: watch::Sender::new(Instant::now()),
        }
    }

    /// Uses those of these disks that hold a volume already, and writes nothing to the others.
    pub async fn add_found_disks(&mut self, disks: Vec<(String, Arc<dyn Disk>)>) {
        let survey = Survey::of(&disks).await;
        for (label, disk) in disks {
            match survey.contents[&label] {
                DiskContent::Volume => self.config.disks.push((label, disk)),
                content => drop(self.unused_disks.insert(label, content)),
            }
        }
    }

    /// See [`PeerService::with_keyring`].
    pub fn with_keyring(mut self, keyring: Keyring) -> Self {
        self.keyring = Some(keyring);
        self
    }

    /// The catalogue for serving clients. It is unavailable while the node is not a member.
    pub fn catalog(&self) -> Catalog {
        self.gate.catalog()
    }

    /// It forgets its open stripe and its caches each time that the node joins.
    pub fn gateway(&self) -> Gateway {
        self.gateway.clone()
    }

    pub fn is_member(&self) -> bool {
        self.gate.is_open()
    }

    /// Whether clients should be sent here. A member that cannot reach the catalogue serves only other nodes.
    pub fn is_ready(&self) -> bool {
        self.is_member() && self.last_answer.borrow().elapsed() < CUT_OFF_AFTER
    }

    async fn check(&self, membership: &mut Membership) -> Result<Option<Departure>, CatalogError> {
        let departure = membership.check(&self.catalog, &self.gate).await?;
        self.last_answer.send_replace(Instant::now());
        Ok(departure)
    }

    /// Serves other nodes until it is dropped. It fails only if the node is refused the first time that it joins.
    pub async fn run(&self, listener: impl Listener) -> Result<Infallible> {
        let name = &self.config.name;
        let mut port = Port::new(listener);
        let mut last_cluster = None;
        loop {
            let Entered {
                mut membership,
                unrecorded,
            } = self.join_when_possible(&mut port, last_cluster).await?;
            last_cluster = Some(membership.cluster());
            self.gateway.restart(self.gate.catalog_for_next_opening());
            self.last_answer.send_replace(Instant::now());
            self.gate.open(membership.joined);
            tracing::info!("node {name} has joined");

            if let Some(unrecorded) = unrecorded
                && let Err(error) = self.record_when_possible(unrecorded, &mut membership).await
            {
                tracing::warn!("joining again: {error}");
                self.gate.close();
                continue;
            }

            let departure = self.watch(&mut membership).await;
            self.gate.close();
            match departure {
                Departure::Lost => tracing::error!("the catalogue no longer holds this node's cluster"),
                Departure::WentBack => tracing::warn!("the catalogue has gone back in time; joining again"),
                Departure::Removed => {
                    tracing::error!("node {name} has been removed or replaced; stop it, or restart it to join anew");
                    while !membership.is_recalled(&self.catalog).await.unwrap_or(false) {
                        sleep(CHECK_EVERY).await;
                    }
                }
            }
        }
    }

    async fn record_when_possible(&self, mut unrecorded: Unrecorded, membership: &mut Membership) -> Result<()> {
        tracing::warn!("the catalogue is full, so other nodes cannot be told of this one's new address or volumes");
        loop {
            sleep(CHECK_EVERY).await;
            let departure = self.check(membership).await?;
            ensure!(departure.is_none(), "the catalogue has changed under this node");
            match unrecorded.record(&self.catalog, &self.config).await {
                Ok(()) => break,
                Err(error) if error.is_full() => {}
                Err(error) => return Err(error.into()),
            }
        }
        *membership = Membership::read(&self.catalog, &self.config.name).await?;
        Ok(())
    }

    async fn watch(&self, membership: &mut Membership) -> Departure {
        let mut pause = CHECK_EVERY;
        loop {
            sleep(pause).await;
            pause = match self.check(membership).await {
                Ok(Some(departure)) => return departure,
                Ok(None) => CHECK_EVERY,
                // It may come back as another.
                Err(_) => RETRY,
            };
        }
    }

    /// After a power cut the catalogue may well come up later than the nodes.
    async fn join_when_possible(&self, port: &mut Port, last_cluster: Option<ClusterId>) -> Result<Entered> {
        let mut served = None;
        let mut last_said = String::new();
        loop {
            let why = match self.try_to_join(port, last_cluster, &mut served).await {
                Ok(Ok(entered)) => return Ok(entered),
                Ok(Err(wait)) => wait.to_string(),
                Err(error) if last_cluster.is_some() || is_passing(&error) => format!("{error:#}"),
                Err(refusal) => return Err(refusal),
            };
            if why != last_said {
                tracing::warn!("waiting: {why}");
                last_said = why;
            }
            sleep(RETRY).await;
        }
    }

    /// `served` has the clusters of the volumes that are served while the node waits, once they are.
    async fn try_to_join(
        &self,
        port: &mut Port,
        last_cluster: Option<ClusterId>,
        served: &mut Option<Vec<ClusterId>>,
    ) -> Result<Result<Entered, Wait>> {
        let Self {
            catalog, peers, config, ..
        } = self;
        let mut survey = Survey::of(&config.disks).await;
        let clusters = last_cluster.map_or_else(|| survey.clusters.clone(), |cluster| vec![cluster]);
        if let Some(wait) = waiting::reason(catalog, peers, &config.name, &clusters, last_cluster.is_some()).await? {
            if served.as_ref() != Some(&survey.clusters) {
                self.serve_existing(port).await;
                *served = Some(survey.clusters.clone());
            }
            survey.contents.extend(self.unused_disks.clone());
            let record = Waiting {
                address: config.address.clone(),
                volumes: survey.clusters.len() as u32,
                disks: survey.contents,
            };
            waiting::announce(catalog, &config.name, &record).await?;
            return Ok(Err(wait));
        }

        ensure!(
            !config.disks.is_empty(),
            "no directory holds a volume; give an empty one with --volume"
        );
        waiting::withdraw(catalog, &config.name).await?;
        let joined = join_even_if_full(catalog, peers.clone(), config).await?;
        self.serve(port, joined.service);
        *served = None;
        let membership = Membership::read(catalog, &config.name).await?;
        Ok(Ok(Entered {
            membership,
            unrecorded: joined.unrecorded,
        }))
    }

    async fn serve_existing(&self, port: &mut Port) {
        let service = PeerService::new(&self.config.name, self.peers.clone());
        for volume in waiting::open_existing(&self.config).await {
            service.attach(volume);
        }
        self.serve(port, service);
    }

    fn serve(&self, port: &mut Port, service: PeerService) {
        match &self.keyring {
            Some(keyring) => port.serve(service.with_keyring(keyring)),
            None => port.serve(service),
        }
    }
}

fn is_passing(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(CatalogError::Unavailable(_)))
}

/// One listener, for one peer service after another.
struct Port {
    listener: SharedListener,
    serving: Option<AbortOnDropHandle<()>>,
}

#[derive(Clone)]
struct SharedListener(Arc<Mutex<dyn Listener>>);

impl Port {
    fn new(listener: impl Listener) -> Self {
        Self {
            listener: SharedListener(Arc::new(Mutex::new(listener))),
            serving: None,
        }
    }

    /// Ends the last service with all that it was doing, as a restart would.
    fn serve(&mut self, service: PeerService) {
        let task = tokio::spawn(service.serve(self.listener.clone()));
        self.serving = Some(AbortOnDropHandle::new(task));
    }
}

#[async_trait]
impl Listener for SharedListener {
    async fn next(&mut self) -> io::Result<Connection> {
        self.0.lock().await.next().await
    }
}
