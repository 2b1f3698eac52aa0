//! Copies the live bytes of stripes into new ones, for compaction and for salvage.
//!
//! It changes no record itself: it returns the commits that do, once the copies are durable (invariant 1). A crash
//! before the caller makes them leaves each record as it was, and the copies as dead bytes.
//!
//! A step will `cut` some records' extents into pieces, leave out those that are `shared` with others, have a `remote`
//! node or the `local` process carry the rest, and make the `swaps`.

mod cut;
mod local;
mod remote;
mod shared;
mod swaps;

use std::{collections::BTreeSet, time::Duration};

use reweave_catalog::{
    Batch, Catalog, Found, Group,
    records::{BlobPage, Extent, Referrer},
};
use reweave_codes::Code;
use reweave_types::StripeId;
use reweave_volume::{BLOCK, Purpose};
use tokio::sync::Mutex;

pub(crate) use self::remote::serve;
use self::{
    cut::{Cut, cut},
    local::{Carried, LocalCarrier},
    remote::RemoteCarrier,
    shared::{Seen, part_of},
    swaps::Swaps,
};
use crate::{
    directory::Directory,
    error::DataError,
    peer::{Peer, Peers},
    sources::Sources,
    write::Writer,
};

/// Its last stripe is sealed when it is dropped.
pub struct Mover {
    catalog: Catalog,
    peers: Peers,
    purpose: Purpose,
    directory: Directory,
    state: Mutex<State>,
}

struct State {
    remote: RemoteCarrier,
    /// Started only if no node can do the work.
    local: Option<LocalCarrier>,
    /// Where the bytes of shared stripes have gone.
    moved: Seen<Extent>,
}

/// Copies that are durable, but that nothing names yet.
pub struct Copies {
    /// For each page, what points it at its copies if it is still as it was.
    pub batches: Vec<Batch>,
    pub bytes: u64,
    /// What they take on the disks.
    pub stored_bytes: u64,
}

/// One step's work.
#[non_exhaustive]
pub struct Copied {
    /// It has no batch for a record of which nothing was copied.
    pub copies: Copies,
    /// What points small objects at their copies.
    pub groups: Vec<Group>,
    /// How many of the records it got to.
    pub referrers: usize,
    /// The node that the bytes went through, unless that was this process.
    pub carrier: Option<Peer>,
    /// Why some bytes that should have been readable stay where they are.
    pub unread: Option<DataError>,
}

/// The pieces of one step.
#[derive(Default)]
struct Load {
    extents: Vec<Extent>,
    bytes: u64,
    positions: Seen<usize>,
}

impl Load {
    fn add(&mut self, extent: Extent) {
        if self.positions.holding(extent).is_none() {
            self.positions.add(extent, self.extents.len());
            self.extents.push(extent);
            self.bytes += u64::from(extent.len);
        }
    }
}

/// What the rows that hold `copies` take on the disks.
fn stored_bytes(copies: &[Option<Extent>], code: &Code) -> u64 {
    let mut rows_seen = BTreeSet::new();
    let mut blocks = 0;
    for copy in copies.iter().flatten() {
        if rows_seen.insert((copy.stripe, copy.row)) {
            blocks += u64::from(copy.height);
        }
    }
    blocks * (code.chunks() * code.symbols() * BLOCK) as u64
}

impl Mover {
    /// The most that one call moves, unless its first page alone has more.
    pub const STEP_BYTES: u64 = 16 << 20;

    /// It may use the volumes' reserve, but writes only stripes that can lose a failure domain.
    pub fn new(catalog: Catalog, peers: Peers) -> Self {
        Self::start(Purpose::Reclaim, catalog, peers)
    }

    /// For bytes that have no redundancy left. It writes as an upload would: any stripe is better than theirs, and
    /// moving them frees no room.
    pub fn for_salvage(catalog: Catalog, peers: Peers) -> Self {
        Self::start(Purpose::Upload, catalog, peers)
    }

    fn start(purpose: Purpose, catalog: Catalog, peers: Peers) -> Self {
        let state = State {
            remote: RemoteCarrier::new(peers.clone(), purpose, Vec::new()),
            local: None,
            moved: Seen::default(),
        };
        Self {
            directory: Directory::new(catalog.clone()),
            state: Mutex::new(state),
            catalog,
            peers,
            purpose,
        }
    }

    /// Has the first of these nodes that can do so read and write the bytes.
    pub fn through(mut self, nodes: Vec<Peer>) -> Self {
        self.state.get_mut().remote = RemoteCarrier::new(self.peers.clone(), self.purpose, nodes);
        self
    }

    /// Forgets where shared bytes have gone. That is kept until then, since any later record may share them.
    pub fn forget_moved(&mut self) {
        self.state.get_mut().moved = Seen::default();
    }

    /// Like [`Mover::copy_readable`], but for whole stripes, and it fails if any byte cannot be read.
    pub async fn copy(&self, pages: &[Found<BlobPage>], from: &BTreeSet<StripeId>) -> Result<Copies, DataError> {
        let pages: Vec<Referrer> = pages.iter().cloned().map(Referrer::Page).collect();
        let copied = self
            .copy_readable(&pages, &Sources::whole(from.iter().copied()))
            .await?;
        match copied.unread {
            Some(error) => Err(error),
            None => Ok(copied.copies),
        }
    }

    /// Copies some of what the first of `referrers` have in `from`, and goes on past bytes that cannot be read.
    pub async fn copy_readable(&self, referrers: &[Referrer], from: &Sources) -> Result<Copied, DataError> {
        let members = self.directory.get(Duration::ZERO).await?;
        let settings = &members.cluster.settings;
        let piece_bytes = Writer::piece_bytes(settings) as u32;
        let state = &mut *self.state.lock().await;

        let mut cuts_by_referrer = Vec::new();
        let mut load = Load::default();
        for referrer in referrers {
            let cuts = cut(referrer.extents(), from, piece_bytes);
            for Cut { extent, moves } in &cuts {
                if *moves && state.moved.holding(*extent).is_none() {
                    load.add(*extent);
                }
            }
            cuts_by_referrer.push(cuts);
            if load.bytes >= Self::STEP_BYTES {
                break;
            }
        }

        let Carried { copies, unread } = self.carry(state, &load.extents).await?;
        let copy_of = |extent: Extent| {
            let in_this_step = || {
                let (at, skipped) = load.positions.holding(extent)?;
                Some((copies[at]?, skipped))
            };
            let (copy, skipped) = state.moved.holding(extent).or_else(in_this_step)?;
            Some(part_of(copy, skipped, extent.len))
        };
        let new_place = |cut: &Cut| if cut.moves { copy_of(cut.extent) } else { None };
        let mut swaps = Swaps::default();
        for (referrer, cuts) in referrers.iter().zip(&cuts_by_referrer) {
            if cuts.iter().any(|cut| new_place(cut).is_some()) {
                let extents = cuts.iter().map(|cut| new_place(cut).unwrap_or(cut.extent));
                swaps.add(referrer, extents.collect());
            }
        }

        for (&extent, &copy) in load.extents.iter().zip(&copies) {
            if let Some(copy) = copy.filter(|_| from.is_shared(extent.stripe)) {
                state.moved.add(extent, copy);
            }
        }
        Ok(Copied {
            groups: swaps.take_groups(),
            copies: Copies {
                batches: swaps.batches,
                bytes: copies.iter().flatten().map(|copy| u64::from(copy.len)).sum(),
                stored_bytes: stored_bytes(&copies, &settings.code),
            },
            referrers: cuts_by_referrer.len(),
            carrier: state.remote.node().cloned(),
            unread,
        })
    }

    async fn carry(&self, state: &mut State, extents: &[Extent]) -> Result<Carried, DataError> {
        if let Some(carried) = state.remote.carry(extents).await? {
            return Ok(carried);
        }
        let start = || LocalCarrier::start("", self.purpose, self.catalog.clone(), self.peers.clone());
        state.local.get_or_insert_with(start).carry(extents).await
    }
}
