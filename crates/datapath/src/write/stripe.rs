//! The life of one open stripe: rows are sent, their length is committed, and the stripe is sealed.
//!
//! A piece gets its extent only after every chunk has synced its row and the catalogue has the new length (invariant
//! 1). If the gateway crashes:
//!
//! - **before the length is committed**, files may be longer than the record says. Nothing reads that far.
//! - **after it**, its small objects are stored, and it may have bytes that no page lists. Compaction drops those.
//! - **before the seal**, the stripe stays open but gets no more rows: a gateway never returns to a stripe, so no block
//!   is written twice (invariant 3). The coordinator seals it when it sees this gateway with a later one open.

use std::{collections::VecDeque, time::Duration};

use reweave_catalog::{Batch, Catalog, CatalogError, Found, Group, GroupCommit, Seats, records::Stripe};
use reweave_types::{ClusterId, VolumeId};
use reweave_volume::Purpose;
use tokio::time::Instant;

use super::{
    appenders::{Appenders, Failed},
    backlog::{Backlog, Fit, Piece, Placed},
    gathering::Gathering,
    naming::{Naming, OpenPage},
    place::{Destination, Placement, StandIns},
    row,
    sent::SentRow,
    ways::Ways,
};
use crate::{
    error::DataError,
    peer::{Fault, Peers},
};

/// Rows in flight.
const WINDOW: usize = 8;
/// A short row goes only while fewer than this are in flight, so that small pieces gather under load.
const SHORT_ROW_WINDOW: usize = 2;
const ROW_TIMEOUT: Duration = Duration::from_secs(15);

/// Why a stripe ended before it was full.
#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    /// A chunk's node reported a fault, or its connection broke.
    #[error("{fault}")]
    Append { volume: VolumeId, fault: Fault },
    /// A chunk did not sync a row in time.
    #[error("{fault}")]
    Stalled { volume: VolumeId, fault: Fault },
    /// It is not known whether the fault lies with a chunk's node, or with the one that fans out to it.
    #[error("{0}")]
    FanOut(Fault),
    #[error("the coordinator sealed the stripe")]
    Sealed,
    #[error(transparent)]
    Catalog(#[from] CatalogError),
}

impl From<Failed> for Failure {
    fn from(failed: Failed) -> Self {
        let Failed { volume, fault, .. } = failed;
        if failed.is_fanned_out && !matches!(fault, Fault::Storage { .. }) {
            return Self::FanOut(fault);
        }
        Self::Append { volume, fault }
    }
}

/// Whether a stripe takes more rows than those that it has sent.
#[derive(PartialEq)]
enum Intake {
    Open,
    /// It is open, and holds a row back for more objects.
    Gathering,
    Closed,
}

pub(super) struct OpenStripe {
    catalog: Catalog,
    peers: Peers,
    cluster: ClusterId,
    /// As it was last committed.
    stripe: Found<Stripe>,
    stand_ins: Option<StandIns>,
    appenders: Appenders,
    in_flight: VecDeque<SentRow>,
    names: OpenPage,
    gathering: Gathering,
    /// When the oldest row must be durable.
    deadline: Instant,
}

impl OpenStripe {
    pub(super) fn start(
        catalog: Catalog,
        peers: Peers,
        cluster: ClusterId,
        purpose: Purpose,
        stripe: Found<Stripe>,
        placement: Placement,
        ways: Ways,
    ) -> Self {
        let appenders = Appenders::start(&peers, cluster, purpose, &stripe, placement.chunks, ways);
        Self {
            catalog,
            peers,
            cluster,
            stripe,
            stand_ins: placement.stand_ins,
            appenders,
            in_flight: VecDeque::new(),
            names: OpenPage::default(),
            gathering: Gathering::none(),
            deadline: Instant::now(),
        }
    }

    /// Appends until the stripe is full or fails, and then seals it. What was not committed returns to the backlog.
    pub(super) async fn fill_and_seal(mut self, backlog: &mut Backlog) -> Result<(), Failure> {
        let outcome = self.fill(backlog).await;
        let uncommitted = self.in_flight.drain(..).flat_map(|row| row.pieces);
        for mut piece in uncommitted.rev() {
            piece.attempts += 1;
            backlog.pieces.push_front(piece);
        }
        self.seal().await;
        outcome
    }

    async fn fill(&mut self, backlog: &mut Backlog) -> Result<(), Failure> {
        loop {
            let intake = self.send_rows(backlog);
            if intake == Intake::Closed && self.in_flight.is_empty() {
                return Ok(());
            }
            tokio::select! {
                biased;
                Some(report) = self.appenders.next_report() => {
                    self.appenders.take_reports(report)?;
                    self.commit_durable(backlog).await?;
                }
                () = tokio::time::sleep_until(self.gathering.until), if intake == Intake::Gathering => {}
                () = tokio::time::sleep_until(self.deadline), if !self.in_flight.is_empty() => {
                    return Err(self.blame_slowest());
                }
                more = backlog.receive() => {
                    if !more {
                        // The gateway is gone, and with it everyone who waited for these.
                        self.in_flight.clear();
                        backlog.pieces.clear();
                        return Ok(());
                    }
                }
            }
        }
    }

    /// Sends as many rows as the window allows.
    fn send_rows(&mut self, backlog: &mut Backlog) -> Intake {
        let bytes_per_height = row::bytes_per_height(&self.stripe.code);
        let full_bytes = row::full_bytes(&self.stripe.code, self.stripe.capacity);
        loop {
            let is_empty = self.sent_blocks() == 0;
            let room = (self.stripe.capacity - self.sent_blocks()) as usize * bytes_per_height;
            let Some(next_bytes) = backlog.pieces.front().map(Piece::len) else {
                return if room > 0 { Intake::Open } else { Intake::Closed };
            };
            // A piece that does not fit an empty stripe would not fit the next one either.
            if next_bytes > room && is_empty {
                let error = DataError::Unwritable("the cluster's settings changed during the upload".into());
                backlog.fail(&error, |piece| piece.len() > room);
                continue;
            }
            if next_bytes > room || (!is_empty && self.has_needless_stand_ins()) {
                return Intake::Closed;
            }

            let Fit { pieces, bytes, names } = backlog.fit(full_bytes.min(room));
            let is_short = pieces == backlog.pieces.len() && bytes < full_bytes / 2;
            let window = if is_short { SHORT_ROW_WINDOW } else { WINDOW };
            if self.in_flight.len() >= window {
                return Intake::Open;
            }
            if is_short && names == pieces && self.gathering.holds_back(names) {
                return Intake::Gathering;
            }
            let height = bytes.div_ceil(bytes_per_height);
            self.send_row(backlog.pieces.drain(..pieces).collect(), height);
        }
    }

    /// The blocks of each symbol that are committed or in flight.
    fn sent_blocks(&self) -> u32 {
        self.in_flight.back().map_or(self.stripe.blocks, SentRow::end)
    }

    fn has_needless_stand_ins(&self) -> bool {
        let stand_ins = self.stand_ins.as_ref();
        stand_ins.is_some_and(|stand_ins| stand_ins.may_be_needless(&self.peers))
    }

    fn send_row(&mut self, pieces: Vec<Piece>, height: usize) {
        let position = row::Position {
            cluster: self.cluster,
            stripe: self.stripe.key,
            first: self.sent_blocks(),
            height,
        };
        let contents = pieces.iter().map(|piece| piece.buffer.as_ref());
        let mut encoded = row::encode(&self.stripe.code, position, contents);
        self.appenders.send(&mut encoded);

        if self.in_flight.is_empty() {
            self.deadline = Instant::now() + ROW_TIMEOUT;
        }
        self.in_flight.push_back(SentRow {
            first: position.first,
            height: height as u16,
            digests: encoded.digests,
            pieces,
            sent: Instant::now(),
        });
    }

    async fn commit_durable(&mut self, backlog: &mut Backlog) -> Result<(), Failure> {
        while let count @ 1.. = self.rows_to_commit() {
            let sent = self.in_flight[count - 1].sent;
            let objects: usize = self.in_flight.iter().map(SentRow::names).sum();
            self.commit_rows(count).await?;
            backlog.take_arrived();
            self.gathering = Gathering::after_commit(objects + backlog.names(), sent.elapsed());
        }
        Ok(())
    }

    /// How many rows every chunk has synced, as far as their names fit one commit.
    fn rows_to_commit(&self) -> usize {
        let durable_blocks = self.appenders.durable_blocks();
        let mut names = 0;
        let is_next = |row: &&SentRow| {
            names += row.names();
            row.end() <= durable_blocks && names <= Seats::MAX_RIDERS
        };
        self.in_flight.iter().take_while(is_next).count()
    }

    /// Commits the first rows together with their small objects, and then acknowledges them.
    async fn commit_rows(&mut self, count: usize) -> Result<(), Failure> {
        // The digests grow with the length, so they always cover just the committed blocks (invariant 2).
        let mut longer = self.stripe.record.clone();
        for row in self.in_flight.iter().take(count) {
            longer.blocks += u32::from(row.height);
            for (chunk, digest) in longer.chunks.iter_mut().zip(&row.digests) {
                chunk.digest = chunk.digest.wrapping_add(digest.0);
            }
        }

        // Any change to the record by someone else fails this swap (invariant 4), which is how the coordinator ends
        // the appends. If only the reply is lost, the pieces are sent again to a new stripe, and are dead in this one.
        let id = self.stripe.key;
        let lengthening = Batch::default().replace(&self.stripe, &longer);
        let riders = self.in_flight.iter().take(count).flat_map(|row| row.riders(id));
        let (group, are_seated) = self.names.group(id, lengthening, riders.collect());
        let committed = self.commit(group).await;
        if let Err(error) = &committed {
            self.fail_seated(count, &are_seated, error);
        }
        let GroupCommit { revision, rides } = committed?.ok_or(Failure::Sealed)?;
        self.stripe.revision = revision;
        self.stripe.record = longer;

        self.deadline = Instant::now() + ROW_TIMEOUT;
        let mut rides = rides.into_iter();
        let rows = self.in_flight.drain(..count);
        let pieces = rows.flat_map(|row| row.extents(id).into_iter().zip(row.pieces));
        for ((extent, piece), is_seated) in pieces.zip(are_seated) {
            let ride = if is_seated { rides.next() } else { None };
            let naming = Naming::new(ride, revision);
            let _ = piece.reply.send(Ok(Placed { extent, naming }));
        }
        Ok(())
    }

    async fn commit(&self, group: Group) -> Result<Option<GroupCommit>, CatalogError> {
        if !group.riders.is_empty() {
            return self.catalog.commit_group(group).await;
        }
        let revision = self.catalog.commit(group.lead).await?;
        let rides = Vec::new();
        Ok(revision.map(|revision| GroupCommit { revision, rides }))
    }

    /// An object whose commit may have happened is not tried again: a second commit could undo a later write of its key.
    fn fail_seated(&mut self, count: usize, are_seated: &[bool], error: &CatalogError) {
        let mut are_seated = are_seated.iter();
        for row in self.in_flight.iter_mut().take(count) {
            for piece in row.pieces.extract_if(.., |_| are_seated.next() == Some(&true)) {
                let _ = piece.reply.send(Err(error.clone().into()));
            }
        }
    }

    fn blame_slowest(&self) -> Failure {
        let slowest = self.appenders.slowest();
        let Destination { peer, volume } = &slowest.destination;
        let fault = peer.unreachable(format_args!("no sync for {ROW_TIMEOUT:?}"));
        if slowest.is_fanned_out {
            return Failure::FanOut(fault);
        }
        Failure::Stalled { volume: *volume, fault }
    }

    /// Seals the stripe at its committed length. No acknowledged byte depends on this.
    async fn seal(&self) {
        let sealed = Stripe {
            writer: None,
            ..self.stripe.record.clone()
        };
        // If this fails, someone else sealed it or the coordinator will: a later stripe has the same writer.
        let batch = Batch::default().replace(&self.stripe, &sealed);
        let _ = self.catalog.commit(batch).await;
    }
}
