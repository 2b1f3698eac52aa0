//! Has a node read extents and write their bytes again, so that none passes through the coordinator.
//!
//! After a `Carry` request the connection takes one step after another: some extents, and a reply with their new
//! places. The node fills one stripe for as long as it stays open.

use std::{collections::VecDeque, io, time::Duration};

use reweave_catalog::records::Extent;
use reweave_types::StripeId;
use reweave_volume::Purpose;
use serde::{Deserialize, Serialize};
use tokio::{io::AsyncReadExt, time::timeout};

use super::local::{Carried, LocalCarrier};
use crate::{
    error::DataError,
    net::Connection,
    peer::{
        Fault, LocalNode, Peer, Peers, Request,
        wire::{self, IDLE_TIMEOUT, reply},
    },
};

const START_TIMEOUT: Duration = Duration::from_secs(3);
const STEP_TIMEOUT: Duration = Duration::from_secs(180);
/// A node holds a whole step in memory. This is more than a mover asks for, and less than a reader's budget.
const MAX_STEP_BYTES: u64 = 96 << 20;
const MAX_STEP_EXTENTS: usize = 1 << 15;

type StepReply = Result<Step, Failure>;

#[derive(Serialize, Deserialize)]
struct Step {
    copies: Vec<Option<Extent>>,
    unread: Option<Failure>,
    /// Of the extents and their copies. Records will point at these, and nothing later could show that they are wrong.
    checksum: u32,
}

/// A [`DataError`] on the wire.
#[derive(Serialize, Deserialize)]
enum Failure {
    Unreadable(StripeId, String),
    Unwritable(String),
    Other(String),
}

impl From<DataError> for Failure {
    fn from(error: DataError) -> Self {
        match error {
            DataError::Unreadable(stripe, why) => Self::Unreadable(stripe, why),
            DataError::Unwritable(why) => Self::Unwritable(why),
            other => Self::Other(other.to_string()),
        }
    }
}

impl Failure {
    fn of(self, peer: &Peer) -> DataError {
        match self {
            Self::Unreadable(stripe, why) => DataError::Unreadable(stripe, why),
            Self::Unwritable(why) => DataError::Unwritable(why),
            Self::Other(why) => DataError::Unwritable(format!("on node {}, {why}", peer.name)),
        }
    }
}

fn checksum(extents: &[Extent], copies: &[Option<Extent>]) -> u32 {
    crc_fast::crc32_iscsi(&postcard::to_allocvec(&(extents, copies)).unwrap_or_default())
}

pub(super) struct RemoteCarrier {
    peers: Peers,
    purpose: Purpose,
    /// The first is in use. One that refuses is taken out, and one that fails goes to the back.
    nodes: VecDeque<Peer>,
    connection: Option<Connection>,
}

impl RemoteCarrier {
    pub(super) fn new(peers: Peers, purpose: Purpose, nodes: Vec<Peer>) -> Self {
        Self {
            peers,
            purpose,
            nodes: nodes.into(),
            connection: None,
        }
    }

    pub(super) fn node(&self) -> Option<&Peer> {
        self.nodes.front()
    }

    /// `None` if no node knows the request, as none of the first release does.
    pub(super) async fn carry(&mut self, extents: &[Extent]) -> Result<Option<Carried>, DataError> {
        const MOST_FAILURES: usize = 4;
        let mut failures = 0;
        while let Some(peer) = self.nodes.front().cloned() {
            let error = match self.step(&peer, extents).await {
                Ok(Ok(step)) => {
                    return Ok(Some(Carried {
                        copies: step.copies,
                        unread: step.unread.map(|failure| failure.of(&peer)),
                    }));
                }
                // Any node would find the same.
                Ok(Err(failure @ Failure::Unwritable(_))) => return Err(failure.of(&peer)),
                Ok(Err(failure)) => failure.of(&peer),
                Err(Fault::Refused(_)) => {
                    self.nodes.pop_front();
                    continue;
                }
                Err(fault) => DataError::Unwritable(fault.to_string()),
            };
            self.connection = None;
            self.nodes.rotate_left(1);
            failures += 1;
            if failures == MOST_FAILURES {
                return Err(error);
            }
        }
        Ok(None)
    }

    /// The connection is kept only if it is still in step.
    async fn step(&mut self, peer: &Peer, extents: &[Extent]) -> Result<StepReply, Fault> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => {
                let request = Request::Carry { purpose: self.purpose };
                let mut connection = self.peers.start_request(peer, &request).await?;
                wire::receive_reply::<()>(peer, START_TIMEOUT, &mut connection).await?;
                connection
            }
        };
        peer.within(IDLE_TIMEOUT, wire::send(&mut connection, &extents, &[]))
            .await?;
        let reply: StepReply = wire::receive_reply(peer, STEP_TIMEOUT, &mut connection).await?;
        if let Ok(step) = &reply
            && (step.copies.len() != extents.len() || step.checksum != checksum(extents, &step.copies))
        {
            return Err(peer.unreachable("its reply fails its checksum"));
        }
        self.connection = Some(connection);
        Ok(reply)
    }
}

/// Takes steps until the connection is closed, which also gives up the one under way.
pub(crate) async fn serve(node: &LocalNode, connection: &mut Connection, purpose: Purpose) -> io::Result<()> {
    let Some(catalog) = node.catalog.clone() else {
        return reply::<()>(connection, Err(Fault::Refused("the node has no catalogue".into()))).await;
    };
    reply(connection, Ok(())).await?;

    let carrier = LocalCarrier::start(&node.name, purpose, catalog, node.peers.clone());
    loop {
        let extents: Vec<Extent> = timeout(IDLE_TIMEOUT, wire::receive(connection)).await??;
        let bytes: u64 = extents.iter().map(|extent| u64::from(extent.len)).sum();
        if bytes > MAX_STEP_BYTES || extents.len() > MAX_STEP_EXTENTS {
            return reply::<()>(connection, Err(Fault::Refused("the step is too large".into()))).await;
        }

        let carried = tokio::select! {
            biased;
            carried = carrier.carry(&extents) => carried,
            _ = connection.read_u8() => return Err(io::ErrorKind::ConnectionAborted.into()),
        };
        let step: StepReply = carried.map_err(Failure::from).map(|Carried { copies, unread }| Step {
            checksum: checksum(&extents, &copies),
            unread: unread.map(Failure::from),
            copies,
        });
        reply(connection, Ok(step)).await?;
    }
}
