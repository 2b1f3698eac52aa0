//! Why a stripe cannot be placed.

use crate::topology::FailureDomain;

#[derive(Clone, Debug, thiserror::Error, PartialEq, Eq)]
pub enum PlacementError {
    #[error(
        "the code survives {tolerance} lost chunks, so it cannot tolerate {tolerate} lost failure domains; \
         tolerate between 1 and {tolerance}, or choose a code with more parity"
    )]
    Tolerate { tolerance: usize, tolerate: usize },
    #[error(
        "a stripe has {chunks} chunks, with at most {per_domain} in a {level} and one on a node, but the {nodes} nodes \
         in {domains} {level}s have room for {room}; add {level}s or nodes, or choose a narrower code"
    )]
    TooSmall {
        chunks: usize,
        per_domain: usize,
        level: FailureDomain,
        nodes: usize,
        domains: usize,
        room: usize,
    },
    #[error("only {live} nodes can take writes, too few for a stripe to survive the loss of one more")]
    TooFewLive { live: usize },
}
