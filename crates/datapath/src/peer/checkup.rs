//! A node's status, together with what tells the coordinator who is slow, and whom the node can reach.

use std::time::Duration;

use futures::{StreamExt, stream};
use reweave_types::VolumeId;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::{
    Fault, NodeStatus, Peer, Peers, Request,
    client::{NETWORK_TIMEOUT, check_name},
};

/// The most nodes that one asks at a time.
const CALLS: usize = 64;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Checkup {
    pub status: NodeStatus,
    /// Of each of its volumes.
    pub reads: Vec<Reads>,
    /// The nodes that its gateway has been going around for seconds, each with a volume if it is just that.
    pub slow: Vec<(Peer, Option<VolumeId>)>,
    /// How long its disks took over the status.
    pub(super) disk_micros: u32,
    /// How long the call took besides.
    #[serde(skip)]
    pub round_trip: Duration,
}

/// How many a volume has served since its node started, and how long they took in all.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Reads {
    pub volume: VolumeId,
    pub count: u64,
    pub micros: u64,
}

impl Peers {
    /// For each of `others`, why it does not answer the node `from`, if it does not.
    pub async fn reach(&self, from: &Peer, others: &[Peer]) -> Result<Vec<Option<String>>, Fault> {
        let rounds = others.len().div_ceil(CALLS) as u32;
        let request = Request::Reach { peers: others.to_vec() };
        self.call(from, request, (2 * rounds + 1) * NETWORK_TIMEOUT).await
    }

    pub(crate) async fn try_all(&self, peers: Vec<Peer>) -> Vec<Option<String>> {
        let failure = |peer| async move { self.status(&peer).await.err().map(|fault| fault.to_string()) };
        stream::iter(peers).map(failure).buffered(CALLS).collect().await
    }

    pub async fn checkup(&self, peer: &Peer) -> Result<Checkup, Fault> {
        let began = Instant::now();
        match self.call::<Checkup>(peer, Request::Checkup, NETWORK_TIMEOUT).await {
            Ok(mut checkup) => {
                check_name(peer, &checkup.status.name)?;
                let on_disks = Duration::from_micros(checkup.disk_micros.into());
                checkup.round_trip = began.elapsed().saturating_sub(on_disks);
                Ok(checkup)
            }
            // The node does not know this request.
            Err(Fault::Refused(_)) => Ok(Checkup {
                round_trip: began.elapsed(),
                status: self.status(peer).await?,
                reads: Vec::new(),
                slow: Vec::new(),
                disk_micros: 0,
            }),
            Err(fault) => Err(fault),
        }
    }
}
