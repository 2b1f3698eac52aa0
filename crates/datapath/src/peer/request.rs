//! What one node can ask of another, and the replies that have types of their own.

use std::ops::Range;

use reweave_types::{ChunkId, VolumeId};
use reweave_volume::{ChunkSpec, Purpose, Space};
use serde::{Deserialize, Serialize};

use super::{
    fan_out::FanOutOrder,
    fault::{Fault, Peer},
    order::{Order, PatchOrder, RebuildOrder},
};

/// Sent before each request. It changes when a message does; new requests go at the end and leave it alone.
pub(super) const VERSION: u8 = 1;
/// The most chunks in a reply to `List`, or in a `Check` or a `Sizes`.
pub(super) const PAGE: usize = 4096;

/// Every reply is a `Result` with a [`Fault`].
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    Status,
    List {
        volume: VolumeId,
        after: Option<ChunkId>,
    },
    /// Whether each file has the right header, and is long enough for so many blocks.
    Check {
        volume: VolumeId,
        chunks: Vec<(ChunkSpec, u32)>,
    },
    /// The digest of some blocks of every symbol, read from the disk.
    Digest {
        volume: VolumeId,
        chunk: ChunkSpec,
        first: u32,
        end: u32,
    },
    Delete {
        volume: VolumeId,
        chunk: ChunkId,
    },
    /// Starts a new chunk, whose blocks follow as `append` describes.
    Append {
        volume: VolumeId,
        chunk: ChunkSpec,
        purpose: Purpose,
    },
    /// Runs a step of a plan, and sends its slices back.
    Sum(Order),
    /// Runs the root of a plan, and stores what it gives.
    Rebuild(RebuildOrder),
    /// The bytes per second at which a `Filler` arrives from another node.
    Measure {
        from: Peer,
    },
    /// `wire::FILLER_BYTES` follow the reply.
    Filler,
    /// Which of some blocks of every symbol are bad.
    Inspect {
        volume: VolumeId,
        chunk: ChunkSpec,
        blocks: Range<u32>,
        is_data: bool,
    },
    Patch(PatchOrder),
    /// A new [`Fence`] for a volume.
    Fence {
        volume: VolumeId,
    },
    /// A `Delete` that is refused unless `fence` is the volume's newest.
    FencedDelete {
        volume: VolumeId,
        chunk: ChunkId,
        fence: u64,
    },
    /// Makes a chunk's name durable.
    SyncName {
        volume: VolumeId,
        chunk: ChunkId,
    },
    Program,
    Archive {
        volume: VolumeId,
        call: ArchiveCall,
    },
    /// The room that each file takes.
    Sizes {
        volume: VolumeId,
        chunks: Vec<ChunkId>,
    },
    /// Starts to copy extents into new stripes, as `mover::remote` describes.
    Carry {
        purpose: Purpose,
    },
    /// Whether the node could follow the move of the catalogue that is under way.
    CheckDestination,
    /// Starts the new chunks of one zone, as `fan_out` describes.
    FanOut(FanOutOrder),
    /// `latency::probe::PING_BYTES` follow the reply.
    Ping,
    /// Writes and syncs a block, which is then thrown away.
    Touch {
        volume: VolumeId,
    },
    Checkup,
    /// Why each of these nodes does not answer this one, if it does not.
    Reach {
        peers: Vec<Peer>,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum ArchiveCall {
    /// The files whose names sort after this one. It raises a new fence.
    List {
        after: String,
    },
    Read {
        name: String,
    },
    Write {
        name: String,
        len: u32,
    },
    /// It is refused unless `fence` is the newest.
    Remove {
        names: Vec<String>,
        fence: u64,
    },
}

impl Request {
    /// Whether it is part of a plan that no client waits for.
    pub(crate) fn is_background_plan(&self) -> bool {
        match self {
            Self::Sum(order) => !order.urgent,
            Self::Rebuild(_) | Self::Patch(_) => true,
            _ => false,
        }
    }

    /// Reads a frame that holds a version and then a request.
    pub(crate) fn parse(frame: &[u8]) -> Result<Self, Fault> {
        let request = match frame.split_first() {
            Some((&VERSION, request)) => postcard::from_bytes(request).map_err(|error| error.to_string()),
            Some((version, _)) => Err(format!("it has protocol version {version}, not {VERSION}")),
            None => Err("it is empty".into()),
        };
        request.map_err(Fault::Refused)
    }
}

/// Allows deletes on a volume until the next one is raised, so that a late delete cannot hit a file that has been
/// taken back into use. A node of the first release has none to give.
#[derive(Clone, Copy, Debug)]
pub struct Fence(pub(super) Option<u64>);

/// What a node's process can do.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Program {
    pub(crate) name: String,
    /// The newest format that it knows.
    pub format: u8,
    /// Of the root secrets with which its gateway opens access keys. None, if it has not said.
    pub fingerprints: Vec<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeStatus {
    pub name: String,
    pub kernel: String,
    /// The volumes that work.
    pub volumes: Vec<VolumeStatus>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VolumeStatus {
    pub id: VolumeId,
    pub space: Space,
    /// Differs each time that the volume is opened, after which its files may not be what they were.
    pub attachment: u64,
}
