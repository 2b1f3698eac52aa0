//! Accepts connections from peers, and passes each request to the code that answers it.

use std::{io, time::Duration};

use reweave_catalog::{Catalog, Keyring};
use reweave_volume::Volume;
use tokio::{task::JoinSet, time::timeout};

use crate::{
    mover,
    net::{Connection, Listener},
    peer::{
        Fault, LocalNode, NodeStatus, Peers, Request, append, archive, fan_out,
        latency::probe::PING_BYTES,
        wire::{self, IDLE_TIMEOUT, reply},
    },
    plan,
};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_CONNECTIONS: usize = 8192;

/// Serves one node's volumes to its peers. Clones share them.
#[derive(Clone)]
pub struct PeerService {
    node: LocalNode,
}

impl PeerService {
    pub fn new(name: &str, peers: Peers) -> Self {
        Self {
            node: LocalNode::new(name, peers),
        }
    }

    /// Lets the coordinator see whether this node's gateway could open the keys that it seals.
    pub fn with_keyring(mut self, keyring: &Keyring) -> Self {
        self.node.fingerprints = keyring.fingerprints().into();
        self
    }

    /// Lets the node copy bytes between stripes, for a compaction.
    pub fn with_catalog(mut self, catalog: Catalog) -> Self {
        self.node.catalog = Some(catalog);
        self
    }

    pub fn attach(&self, volume: Volume) {
        self.node.attach(volume);
    }

    pub async fn status(&self) -> NodeStatus {
        self.node.status().await
    }

    /// Runs until it is dropped, which also ends its connections.
    pub async fn serve(self, mut listener: impl Listener) {
        let mut connections = JoinSet::new();
        loop {
            let accepted = listener.next().await;
            // Those that have ended do not count.
            while connections.try_join_next().is_some() {}
            match accepted {
                Ok(connection) if connections.len() < MAX_CONNECTIONS => {
                    connections.spawn(serve_connection(self.node.clone(), connection));
                }
                Ok(_) => tracing::warn!("refusing a peer: {MAX_CONNECTIONS} connections are open"),
                Err(error) => {
                    tracing::warn!("cannot accept a peer: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }
}

async fn serve_connection(node: LocalNode, connection: Connection) -> io::Result<()> {
    let mut connection = timeout(HANDSHAKE_TIMEOUT, node.peers.transport().admit(connection)).await??;
    loop {
        let frame = timeout(IDLE_TIMEOUT, wire::receive_frame(&mut connection)).await??;
        let request = match Request::parse(&frame) {
            Ok(request) => request,
            Err(fault) => return reply::<()>(&mut connection, Err(fault)).await,
        };
        match node.peers.background() {
            Some(background) if request.is_background_plan() => {
                let node = node.clone();
                let work = async move { answer(&node, request, &mut connection).await.map(|()| connection) };
                connection = background.run(work).await??;
            }
            _ => answer(&node, request, &mut connection).await?,
        }
    }
}

async fn answer(node: &LocalNode, request: Request, connection: &mut Connection) -> io::Result<()> {
    match request {
        // Streams of blocks.
        Request::Append { volume, chunk, purpose } => append::serve(node, connection, volume, chunk, purpose).await,
        Request::FanOut(order) => fan_out::serve(node, connection, order).await,
        Request::Sum(order) => plan::serve_sum(node, connection, order).await,
        Request::Rebuild(order) => plan::serve_rebuild(node, connection, order).await,
        Request::Patch(order) => plan::serve_patch(node, connection, order).await,
        Request::Carry { purpose } => mover::serve(node, connection, purpose).await,

        // What the volumes hold.
        Request::Status => reply(connection, Ok(node.status().await)).await,
        Request::List { volume, after } => reply(connection, node.list(volume, after).await).await,
        Request::Check { volume, chunks } => reply(connection, node.check(volume, chunks).await).await,
        Request::Sizes { volume, chunks } => reply(connection, node.sizes(volume, chunks).await).await,
        Request::Digest {
            volume,
            chunk,
            first,
            end,
        } => reply(connection, node.digest(volume, chunk, first..end).await).await,
        Request::Inspect {
            volume,
            chunk,
            blocks,
            is_data,
        } => reply(connection, node.inspect(volume, chunk, blocks, is_data).await).await,

        // Deleting files, and taking them back into use.
        Request::Delete { volume, chunk } => reply(connection, node.delete(volume, chunk, None).await).await,
        Request::FencedDelete { volume, chunk, fence } => {
            reply(connection, node.delete(volume, chunk, Some(fence)).await).await
        }
        Request::Fence { volume } => reply(connection, node.raise_fence(volume).await).await,
        Request::SyncName { volume, chunk } => reply(connection, node.sync_name(volume, chunk).await).await,

        // What the process can do.
        Request::Program => reply(connection, Ok(node.program())).await,
        Request::CheckDestination => reply(connection, node.check_destination().await).await,
        Request::Archive { volume, call } => archive::serve(node, connection, volume, call).await,

        // How fast the node, its disks and its link are.
        Request::Checkup => reply(connection, Ok(node.checkup().await)).await,
        Request::Touch { volume } => reply(connection, node.touch(volume).await).await,
        Request::Reach { peers } => reply(connection, Ok(node.peers.try_all(peers).await)).await,
        Request::Ping => send_filler(connection, PING_BYTES).await,
        Request::Measure { from } => reply(connection, node.peers.time_filler(&from).await).await,
        Request::Filler => send_filler(connection, wire::FILLER_BYTES).await,
    }
}

async fn send_filler(connection: &mut Connection, len: usize) -> io::Result<()> {
    timeout(IDLE_TIMEOUT, wire::send(connection, &Ok::<_, Fault>(()), &vec![0; len])).await?
}
