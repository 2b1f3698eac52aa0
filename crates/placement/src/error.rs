//! Why a stripe cannot be placed.

use crate::location::FailureDomain;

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

/// Why a code's stripes cannot be placed.
#[derive(Clone, Debug, thiserror::Error, PartialEq, Eq)]
#[non_exhaustive]
pub enum Unplaceable {
    #[error(transparent)]
    Shape(#[from] PlacementError),
    #[error("it keeps each of its groups in one rack or zone, so the failure domain cannot be the node")]
    NoDomains,
    #[error("it cannot lose two of its groups, so it tolerates 1 lost failure domain and not {0}")]
    Tolerate(usize),
    #[error(
        "it needs {groups} {level}s of at least {size} nodes, and there are {found}; \
         add {level}s or nodes, or choose a narrower code"
    )]
    TooFewDomains {
        groups: usize,
        size: usize,
        level: FailureDomain,
        found: usize,
    },
}
