//! Which nodes can reach which.

use futures::future::join_all;
use reweave_datapath::{Fault, Members, Peer, Peers};
use serde::{Deserialize, Serialize};

/// The outcome of having every node call every other.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Reach {
    /// The calls that were answered.
    pub answered: u64,
    pub failed: Vec<FailedCall>,
    /// The nodes that are too old to be asked.
    pub unasked: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FailedCall {
    /// `None` for the coordinator.
    pub from: Option<String>,
    pub to: String,
    pub cause: String,
}

pub(crate) async fn survey(peers: &Peers, members: &Members) -> Reach {
    let nodes: Vec<Peer> = members
        .topology
        .nodes()
        .map(|node| members.peer(node).clone())
        .collect();
    let answers = join_all(nodes.iter().map(|from| peers.reach(from, &nodes))).await;

    let mut reach = Reach::default();
    for (from, answer) in nodes.iter().zip(answers) {
        match answer {
            Ok(causes) => reach.add(from, nodes.iter().zip(causes)),
            Err(Fault::Refused(_)) => reach.unasked.push(from.name.clone()),
            Err(fault) => reach.failed.push(FailedCall {
                from: None,
                to: from.name.clone(),
                cause: fault.to_string(),
            }),
        }
    }
    reach
}

impl Reach {
    fn add<'a>(&mut self, from: &Peer, calls: impl Iterator<Item = (&'a Peer, Option<String>)>) {
        for (to, cause) in calls.filter(|(to, _)| *to != from) {
            match cause {
                None => self.answered += 1,
                Some(cause) => self.failed.push(FailedCall {
                    from: Some(from.name.clone()),
                    to: to.name.clone(),
                    cause,
                }),
            }
        }
    }
}
