//! How far each chunk of an open stripe has synced, and which of them lag behind the others.

use std::collections::VecDeque;

use tokio::time::Instant;

use crate::peer::{
    Peers,
    disk::Work,
    latency::{Kind, Operation, Responder},
};

/// A row is not overdue before it has taken this many times as long as on most of its chunks.
const LAG_FACTOR: u32 = 3;

pub(super) struct Progress {
    peers: Peers,
    work: Work,
    chunks: Vec<Chunk>,
    /// Those that some chunk has yet to sync.
    rows: VecDeque<Row>,
}

struct Chunk {
    responder: Responder,
    synced_blocks: u32,
}

struct Row {
    end: u32,
    kind: Kind,
    sent: Instant,
    /// It is set once most chunks have synced the row. If they are all slow, none is to blame.
    due: Option<Instant>,
    is_overdue: bool,
}

impl Progress {
    pub(super) fn new(peers: &Peers, work: Work, responders: impl Iterator<Item = Responder>) -> Self {
        let chunk = |responder| Chunk {
            responder,
            synced_blocks: 0,
        };
        Self {
            peers: peers.clone(),
            work,
            chunks: responders.map(chunk).collect(),
            rows: VecDeque::new(),
        }
    }

    /// A row that ends at block `end` of each symbol is on its way, with so many `blocks` for each chunk.
    pub(super) fn add_row(&mut self, end: u32, blocks: usize) {
        self.rows.push_back(Row {
            end,
            kind: Kind::new(Operation::Append, blocks).for_work(self.work),
            sent: Instant::now(),
            due: None,
            is_overdue: false,
        });
    }

    /// Chunk `index` said so at the time `heard`.
    pub(super) fn add_sync(&mut self, index: usize, synced_blocks: u32, heard: Instant) {
        let latencies = self.peers.latencies();
        let chunk = &mut self.chunks[index];
        let before = std::mem::replace(&mut chunk.synced_blocks, synced_blocks);
        let is_covered = |row: &&Row| before < row.end && row.end <= synced_blocks;
        if let Some(row) = self.rows.iter().find(is_covered) {
            latencies.answered(Some(&chunk.responder), row.kind, row.sent, heard);
        }

        for row in self.rows.iter_mut().filter(|row| row.due.is_none()) {
            let synced = self.chunks.iter().filter(|chunk| chunk.synced_blocks >= row.end);
            if 2 * synced.count() >= self.chunks.len() {
                let patience = latencies.patience(row.kind).max(LAG_FACTOR * (heard - row.sent));
                row.due = Some(row.sent + patience);
            }
        }
        let durable_blocks = self.durable_blocks();
        self.rows.retain(|row| row.end > durable_blocks);
    }

    /// The blocks of each symbol that every chunk has synced.
    pub(super) fn durable_blocks(&self) -> u32 {
        self.chunks[self.slowest()].synced_blocks
    }

    /// The first of the chunks that have synced least.
    pub(super) fn slowest(&self) -> usize {
        let slowest = (0..self.chunks.len()).min_by_key(|&index| self.chunks[index].synced_blocks);
        slowest.expect("a stripe has chunks")
    }

    /// When the oldest row becomes overdue, or became so.
    pub(super) fn due(&self) -> Option<Instant> {
        self.rows.front()?.due
    }

    /// As of the last [`Progress::look`].
    pub(super) fn is_overdue(&self) -> bool {
        self.rows.front().is_some_and(|row| row.is_overdue)
    }

    /// Reports the chunks that hold up the oldest row, if that has just become overdue.
    pub(super) fn look(&mut self) {
        let is_news = |row: &&mut Row| !row.is_overdue && row.due.is_some_and(|due| Instant::now() >= due);
        let Some(row) = self.rows.front_mut().filter(is_news) else {
            return;
        };
        row.is_overdue = true;
        let Row { kind, sent, .. } = *row;

        // The others may only be waiting for a slow node that fans out to them.
        let has_slow_laggard = self.has_slow_laggard();
        let latencies = self.peers.latencies();
        for laggard in self.laggards() {
            if has_slow_laggard {
                latencies.doubt(laggard);
            } else {
                latencies.overdue(laggard, kind, sent);
            }
        }
    }

    /// Those that have yet to sync the oldest row.
    fn laggards(&self) -> impl Iterator<Item = &Responder> {
        let end = self.rows.front().map_or(0, |row| row.end);
        let behind = self.chunks.iter().filter(move |chunk| chunk.synced_blocks < end);
        behind.map(|chunk| &chunk.responder)
    }

    fn has_slow_laggard(&self) -> bool {
        self.laggards().any(|laggard| self.peers.latencies().is_slow(laggard))
    }

    /// Whether the stripe is worth leaving. A hiccup that holds up no row is no reason.
    pub(super) fn has_slow_chunk(&self) -> bool {
        let is_lastingly_slow = |chunk: &Chunk| self.peers.latencies().is_lastingly_slow(&chunk.responder);
        (self.is_overdue() && self.has_slow_laggard()) || self.chunks.iter().any(is_lastingly_slow)
    }
}
