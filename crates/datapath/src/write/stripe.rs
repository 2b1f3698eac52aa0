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

use reweave_catalog::{CatalogError, Seats};
use reweave_types::{ClusterId, VolumeId};
use tokio::time::{Instant, sleep_until, timeout};

use super::{
    appenders::{Appenders, Failed},
    backlog::{Fit, Intake, Piece, Pieces},
    gathering::Gathering,
    place::{Destination, StandIns},
    record::OpenRecord,
    row,
    sent::SentRow,
};
use crate::{
    error::DataError,
    peer::{Fault, Peers, latency::next_look},
};

/// Rows in flight.
const WINDOW: usize = 8;
/// A short row goes only while fewer than this are in flight, so that small pieces gather under load.
const SHORT_ROW_WINDOW: usize = 2;
const ROW_TIMEOUT: Duration = Duration::from_secs(15);
/// How long a stripe that has been left for a slow node waits for that node to sync its last rows.
const LOSER_TIMEOUT: Duration = Duration::from_secs(600);
/// How long a stripe keeps a slow node that could not be avoided, before that is tried again.
const BEAR_FOR: Duration = Duration::from_secs(5);
/// A later lane's stripe is sealed after this long without a row, which frees the room that its chunks reserve.
const IDLE_TIMEOUT: Duration = Duration::from_secs(300);

/// Why a stripe has stopped taking rows, though nothing has failed.
pub(super) enum End {
    Done,
    /// It can go on, if no better one can be had.
    HasSlowChunk,
}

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

/// What a stripe does about the next pieces.
enum Next {
    Row(Vec<Piece>),
    /// For pieces, for its turn, or for room in its window.
    Wait,
    /// It holds a row back for more objects.
    Gather,
    /// It takes no more rows than those that it has sent.
    Close,
}

pub(super) struct OpenStripe {
    peers: Peers,
    cluster: ClusterId,
    record: OpenRecord,
    stand_ins: StandIns,
    appenders: Appenders,
    in_flight: VecDeque<SentRow>,
    gathering: Gathering,
    /// When it last made progress, or began to wait for its oldest row.
    last_moved: Instant,
    bears_with_slow_until: Option<Instant>,
}

impl OpenStripe {
    pub(super) fn new(
        peers: Peers,
        cluster: ClusterId,
        record: OpenRecord,
        stand_ins: StandIns,
        appenders: Appenders,
    ) -> Self {
        Self {
            peers,
            cluster,
            record,
            stand_ins,
            appenders,
            in_flight: VecDeque::new(),
            gathering: Gathering::none(),
            last_moved: Instant::now(),
            bears_with_slow_until: None,
        }
    }

    pub(super) async fn fill(&mut self, intake: &Intake) -> Result<End, Failure> {
        loop {
            self.appenders.look();
            if self.is_worth_leaving(intake) {
                return Ok(End::HasSlowChunk);
            }
            let next = self.send_rows(intake);
            let is_idle = self.in_flight.is_empty();
            if is_idle && matches!(next, Next::Close) {
                return Ok(End::Done);
            }

            let due = self.appenders.progress.due();
            let is_overdue = self.appenders.progress.is_overdue();
            tokio::select! {
                biased;
                Some(report) = self.appenders.next_report() => {
                    self.appenders.take_reports(report)?;
                    self.commit_durable(|| intake.names()).await?;
                }
                () = sleep_until(self.gathering.until), if matches!(next, Next::Gather) => {}
                () = sleep_until(self.last_moved + ROW_TIMEOUT), if !is_idle => return Err(self.blame_slowest()),
                () = sleep_until(self.last_moved + IDLE_TIMEOUT), if !intake.is_first() => return Ok(End::Done),
                () = until_next_look(due, is_overdue) => {}
                more = intake.changed() => {
                    if !more {
                        // The gateway is gone, and with it everyone who waited for these.
                        self.in_flight.clear();
                        return Ok(End::Done);
                    }
                }
            }
        }
    }

    fn is_worth_leaving(&self, intake: &Intake) -> bool {
        let has_work = || !self.in_flight.is_empty() || intake.offer(|_| ()).is_some();
        self.bears_with_slow_until <= Some(Instant::now()) && self.appenders.progress.has_slow_chunk() && has_work()
    }

    pub(super) fn bear_with_slow(&mut self) {
        self.bears_with_slow_until = Some(Instant::now() + BEAR_FOR);
    }

    /// Those that have not been committed, in order. Their rows stay in flight, as dead bytes.
    pub(super) fn take_pieces(&mut self) -> Vec<Piece> {
        self.in_flight.iter_mut().flat_map(|row| row.pieces.drain(..)).collect()
    }

    /// Waits for the rows whose pieces have been taken. Once the record counts them, compaction sees them as waste.
    /// Otherwise they lie past its length, unseen, until the stripe is compacted for another reason.
    pub(super) async fn commit_dead_rows(&mut self) {
        let commit = async {
            while !self.in_flight.is_empty()
                && let Some(report) = self.appenders.next_report().await
            {
                self.appenders.take_reports(report)?;
                self.commit_durable(|| 0).await?;
            }
            Ok::<_, Failure>(())
        };
        let _ = timeout(LOSER_TIMEOUT, commit).await;
    }

    pub(super) async fn seal(self) {
        self.record.seal().await;
    }

    /// Sends as many rows as the window allows, and says why it has stopped.
    fn send_rows(&mut self, intake: &Intake) -> Next {
        loop {
            intake.set_held_up(self.in_flight.len() >= WINDOW || self.appenders.progress.is_overdue());
            if self.sent_blocks() == self.record.capacity {
                return Next::Close;
            }
            match intake.offer(|pieces| self.next(pieces)).unwrap_or(Next::Wait) {
                Next::Row(pieces) => self.send_row(pieces),
                other => return other,
            }
        }
    }

    fn next(&self, backlog: &mut Pieces) -> Next {
        let code = &self.record.code;
        let full_bytes = row::full_bytes(code, self.record.capacity);
        let room = (self.record.capacity - self.sent_blocks()) as usize * row::bytes_per_height(code);
        let is_empty = self.sent_blocks() == 0;
        // A piece that does not fit an empty stripe would not fit the next one either.
        if is_empty {
            let error = DataError::Unwritable("the cluster's settings changed during the upload".into());
            backlog.fail(&error, |piece| piece.len() > room);
        }
        let Some(first) = backlog.first() else {
            return Next::Wait;
        };
        if first.len() > room || (!is_empty && self.stand_ins.may_be_needless(&self.peers)) {
            return Next::Close;
        }

        let Fit { pieces, bytes, names } = backlog.fit(full_bytes.min(room));
        let is_short = pieces == backlog.len() && bytes < full_bytes / 2;
        if is_short && self.in_flight.len() >= SHORT_ROW_WINDOW {
            return Next::Wait;
        }
        if is_short && names == pieces && self.gathering.holds_back(names) {
            return Next::Gather;
        }
        Next::Row(backlog.take(pieces))
    }

    /// The blocks of each symbol that are committed or in flight.
    fn sent_blocks(&self) -> u32 {
        self.in_flight.back().map_or(self.record.blocks, SentRow::end)
    }

    fn send_row(&mut self, pieces: Vec<Piece>) {
        let code = &self.record.code;
        let bytes: usize = pieces.iter().map(Piece::len).sum();
        let height = bytes.div_ceil(row::bytes_per_height(code));
        let position = row::Position {
            cluster: self.cluster,
            stripe: self.record.id(),
            first: self.sent_blocks(),
            height,
        };
        let contents = pieces.iter().map(|piece| piece.buffer.as_ref());
        let mut encoded = row::encode(code, position, contents);
        self.appenders.send(&mut encoded, position.first + height as u32);

        if self.in_flight.is_empty() {
            self.last_moved = Instant::now();
        }
        self.in_flight.push_back(SentRow {
            first: position.first,
            height: height as u16,
            digests: encoded.digests,
            pieces,
            sent: Instant::now(),
        });
    }

    /// `names_waiting` counts the objects in the backlog.
    async fn commit_durable(&mut self, names_waiting: impl Fn() -> usize) -> Result<(), Failure> {
        while let count @ 1.. = self.rows_to_commit() {
            let sent = self.in_flight[count - 1].sent;
            let objects: usize = self.in_flight.iter().map(SentRow::names).sum();
            self.record.commit_rows(&mut self.in_flight, count).await?;
            self.last_moved = Instant::now();
            self.gathering = Gathering::after_commit(objects + names_waiting(), sent.elapsed());
        }
        Ok(())
    }

    /// How many rows every chunk has synced, as far as their names fit one commit.
    fn rows_to_commit(&self) -> usize {
        let durable_blocks = self.appenders.progress.durable_blocks();
        let mut names = 0;
        let is_next = |row: &&SentRow| {
            names += row.names();
            row.end() <= durable_blocks && names <= Seats::MAX_RIDERS
        };
        self.in_flight.iter().take_while(is_next).count()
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
}

/// Returns when the oldest row is due, and from then on now and again, since probes may find its node slow.
async fn until_next_look(due: Option<Instant>, is_overdue: bool) {
    match due {
        Some(due) if is_overdue => next_look(due).await,
        Some(due) => sleep_until(due).await,
        None => std::future::pending().await,
    }
}
