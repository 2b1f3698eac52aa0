//! The tasks that send an open stripe's cells to their nodes and hear what is synced: one for each chunk, or one for
//! all those of a zone that fans them out.

use std::mem::take;

use futures::stream;
use reweave_catalog::{Found, records::Stripe};
use reweave_codes::ChunkSet;
use reweave_planner::FanOut;
use reweave_types::{ClusterId, VolumeId};
use reweave_volume::{BLOCK, Purpose};
use tokio::{sync::mpsc, task::JoinSet, time::Instant};

use super::{place::Destination, progress::Progress, row::Encoded, ways::Ways};
use crate::{
    members::chunk_spec,
    peer::{
        Fault, Peers,
        append::NewChunk,
        fan_out::{FanOutOrder, Report, ZoneRow},
        latency::Responder,
    },
};

/// Dropping them closes their connections.
pub(super) struct Appenders {
    peers: Peers,
    purpose: Purpose,
    chunks: Vec<Appender>,
    pub(super) progress: Progress,
    /// The stripe's window of rows bounds the queues.
    direct: Vec<(usize, mpsc::UnboundedSender<Vec<u8>>)>,
    zones: Vec<(FanOut, mpsc::UnboundedSender<ZoneRow>)>,
    /// Those whose cells cross to another zone.
    crossing: ChunkSet,
    reporter: mpsc::UnboundedSender<Heard>,
    reports: mpsc::UnboundedReceiver<Heard>,
    tasks: JoinSet<()>,
}

pub(super) struct Appender {
    pub(super) destination: Destination,
    /// Another node passes on its cells and its reports.
    pub(super) is_fanned_out: bool,
}

/// A report, and when it came. The stripe may be busy with a commit until later.
pub(super) struct Heard(Report, Instant);

impl Heard {
    fn now(chunk: usize, synced_blocks: Result<u32, Fault>) -> Self {
        Self(Report { chunk, synced_blocks }, Instant::now())
    }
}

/// A chunk that takes no more.
pub(super) struct Failed {
    pub(super) volume: VolumeId,
    pub(super) fault: Fault,
    pub(super) is_fanned_out: bool,
}

impl Appenders {
    pub(super) fn start(
        peers: &Peers,
        cluster: ClusterId,
        purpose: Purpose,
        stripe: &Found<Stripe>,
        destinations: Vec<Destination>,
        ways: Ways,
    ) -> Self {
        let (reporter, reports) = mpsc::unbounded_channel();
        let appender = |destination| Appender {
            destination,
            is_fanned_out: false,
        };
        let responders = destinations.iter().map(|to| Responder::new(&to.peer, to.volume));
        let mut appenders = Self {
            progress: Progress::new(peers, purpose.into(), responders),
            peers: peers.clone(),
            purpose,
            chunks: destinations.into_iter().map(appender).collect(),
            direct: Vec::new(),
            zones: Vec::new(),
            crossing: ways.crossing,
            reporter,
            reports,
            tasks: JoinSet::new(),
        };

        let mut direct = stripe.code.all();
        for fan_out in ways.fan_outs {
            direct = direct - fan_out.sent - fan_out.derived;
            appenders.start_zone(cluster, stripe, fan_out);
        }
        for index in direct.iter() {
            appenders.start_chunk(stripe, index);
        }
        appenders
    }

    fn new_chunk(&self, stripe: &Found<Stripe>, index: usize) -> NewChunk {
        let Destination { peer, volume } = &self.chunks[index].destination;
        NewChunk {
            peer: peer.clone(),
            volume: *volume,
            spec: chunk_spec(stripe.key, stripe, index),
        }
    }

    fn start_chunk(&mut self, stripe: &Found<Stripe>, chunk: usize) {
        let (queue, mut cells) = mpsc::unbounded_channel();
        self.direct.push((chunk, queue));

        let new = self.new_chunk(stripe, chunk);
        let peers = self.peers.clone();
        let purpose = self.purpose;
        let reporter = self.reporter.clone();
        self.tasks.spawn(async move {
            let report = |synced_blocks| drop(reporter.send(Heard::now(chunk, synced_blocks)));
            let cells = stream::poll_fn(|context| cells.poll_recv(context));
            let Err(fault) = new.stream(&peers, purpose, cells, |blocks| report(Ok(blocks))).await;
            report(Err(fault));
        });
    }

    fn start_zone(&mut self, cluster: ClusterId, stripe: &Found<Stripe>, fan_out: FanOut) {
        let new_chunks = |chunks: ChunkSet| chunks.iter().map(|index| self.new_chunk(stripe, index)).collect();
        let order = FanOutOrder {
            cluster,
            purpose: self.purpose,
            sent: new_chunks(fan_out.sent),
            derived: new_chunks(fan_out.derived),
            matrix: fan_out.matrix.clone(),
        };
        let indexes: Vec<usize> = fan_out.sent.iter().chain(fan_out.derived.iter()).collect();
        for &index in &indexes {
            self.chunks[index].is_fanned_out = true;
        }
        let (queue, mut rows) = mpsc::unbounded_channel();
        self.zones.push((fan_out, queue));

        let peers = self.peers.clone();
        let reporter = self.reporter.clone();
        self.tasks.spawn(async move {
            let report = |Report { chunk, synced_blocks }| {
                drop(reporter.send(Heard::now(indexes[chunk], synced_blocks)));
            };
            let rows = stream::poll_fn(|context| rows.poll_recv(context));
            let Err(fault) = order.stream(&peers, rows, report).await;
            report(Report {
                chunk: 0,
                synced_blocks: Err(fault),
            });
        });
    }

    /// Queues a row that ends at block `end`, and takes its cells. A task that has ended has reported why.
    pub(super) fn send(&mut self, row: &mut Encoded, end: u32) {
        self.progress.add_row(end, row.chunks[0].len() / BLOCK);
        let crossing_bytes = row.chunks[0].len() * self.crossing.len();
        self.peers.cross_zone().add(self.purpose.into(), crossing_bytes as u64);

        for (index, queue) in &self.direct {
            let _ = queue.send(take(&mut row.chunks[*index]));
        }
        for (fan_out, queue) in &self.zones {
            let _ = queue.send(ZoneRow {
                cells: fan_out.sent.iter().map(|index| take(&mut row.chunks[index])).collect(),
                digests: fan_out.derived.iter().map(|index| row.digests[index]).collect(),
            });
        }
    }

    /// Cancelling it loses nothing.
    pub(super) async fn next_report(&mut self) -> Option<Heard> {
        self.reports.recv().await
    }

    /// Takes in `first`, and all the reports that wait behind it, so that they can share a commit.
    pub(super) fn take_reports(&mut self, first: Heard) -> Result<(), Failed> {
        let mut next = Some(first);
        while let Some(Heard(Report { chunk, synced_blocks }, heard)) = next {
            let appender = &self.chunks[chunk];
            let synced_blocks = synced_blocks.map_err(|fault| Failed {
                volume: appender.destination.volume,
                fault,
                is_fanned_out: appender.is_fanned_out,
            })?;
            self.progress.add_sync(chunk, synced_blocks, heard);
            next = self.reports.try_recv().ok();
        }
        Ok(())
    }

    /// Reports that have waited out a slow commit must be heard first, or their nodes would get the blame for it.
    pub(super) fn look(&mut self) {
        if self.reports.is_empty() {
            self.progress.look();
        }
    }

    pub(super) fn slowest(&self) -> &Appender {
        &self.chunks[self.progress.slowest()]
    }
}
