//! The fixture's nodes, running.

use std::time::Duration;

use futures::StreamExt;
use prometheus::Registry;
use reweave_control::{Control, ControlError, Policy};
use reweave_datapath::{Gateway, Peer, PeerService};

use super::{
    disk::MemoryDisk,
    fixture::{FIXTURE, LIVE_BLOBS, NODES, open_volume},
    network::Network,
    store::{Entries, MemoryStore},
};

pub(crate) struct Cluster {
    pub(crate) store: MemoryStore,
    pub(crate) network: Network,
    pub(crate) disks: Vec<MemoryDisk>,
    /// The records are the fixture's own. Others may well name other bytes.
    is_trusted: bool,
}

pub(crate) fn peer(node: usize) -> Peer {
    Peer {
        name: NODES[node].into(),
        address: NODES[node].into(),
    }
}

impl Cluster {
    pub(crate) fn start() -> Self {
        Self {
            is_trusted: true,
            ..Self::with_records(FIXTURE.entries.clone())
        }
    }

    pub(crate) fn with_records(entries: Entries) -> Self {
        let network = Network::default();
        let store = MemoryStore::with(entries);
        let disks: Vec<_> = FIXTURE.disks.iter().map(MemoryDisk::with).collect();
        for (name, disk) in NODES.into_iter().zip(&disks) {
            let service = PeerService::new(name, network.peers()).with_catalog(store.catalog());
            service.attach(open_volume(disk));
            tokio::spawn(service.serve(network.listen(name)));
        }
        Self {
            store,
            network,
            disks,
            is_trusted: false,
        }
    }

    pub(crate) fn gateway(&self) -> Gateway {
        Gateway::new("gateway", self.store.catalog(), self.network.peers())
    }

    pub(crate) async fn coordinator(&self) -> Result<Control, ControlError> {
        let policy = Policy {
            delete_grace: Duration::from_secs(1),
            ..Policy::default()
        };
        Control::start(self.store.catalog(), self.network.peers(), policy, &Registry::new()).await
    }

    /// Whether every object's bytes can be read. Even a read that fails must give no wrong byte before it does.
    pub(crate) async fn reads_everything(&self) -> bool {
        let gateway = self.gateway();
        let mut is_whole = true;
        for blob in LIVE_BLOBS {
            let stored = FIXTURE.blob(blob);
            let mut frames = gateway.read(blob, 0..stored.len() as u64).boxed();
            let mut read = Vec::new();
            while let Some(Ok(frame)) = frames.next().await {
                read.extend_from_slice(&frame);
            }
            assert!(!self.is_trusted || stored.starts_with(&read), "a read gave wrong bytes");
            is_whole &= read == stored;
        }
        is_whole
    }
}
