//! One task for each chunk of an open stripe, which sends the chunk's cells to its node and hears what is synced.

use std::convert::Infallible;

use reweave_catalog::{Found, records::Stripe};
use reweave_types::VolumeId;
use reweave_volume::Purpose;
use tokio::{sync::mpsc, task::JoinSet};

use super::place::Destination;
use crate::{
    members::chunk_spec,
    peer::{Fault, Peer, Peers, Request, append},
};

/// Dropping them closes their connections.
pub(super) struct Appenders {
    chunks: Vec<Appender>,
    reports: mpsc::UnboundedReceiver<Report>,
    _tasks: JoinSet<()>,
}

pub(super) struct Appender {
    pub(super) destination: Destination,
    /// The stripe's window of rows bounds it.
    queue: mpsc::UnboundedSender<Vec<u8>>,
    synced_blocks: u32,
}

/// How many blocks of each symbol a chunk has synced, or why it will take no more.
pub(super) struct Report {
    chunk: usize,
    synced_blocks: Result<u32, Fault>,
}

/// A chunk that takes no more.
pub(super) struct Failed {
    pub(super) volume: VolumeId,
    pub(super) fault: Fault,
}

impl Appenders {
    pub(super) fn start(
        peers: &Peers,
        purpose: Purpose,
        stripe: &Found<Stripe>,
        destinations: Vec<Destination>,
    ) -> Self {
        let (reporter, reports) = mpsc::unbounded_channel();
        let mut tasks = JoinSet::new();
        let mut chunks = Vec::with_capacity(destinations.len());
        for (index, destination) in destinations.into_iter().enumerate() {
            let (queue, cells) = mpsc::unbounded_channel();
            let task = Task {
                peers: peers.clone(),
                peer: destination.peer.clone(),
                request: Request::Append {
                    volume: destination.volume,
                    chunk: chunk_spec(stripe.key, stripe, index),
                    purpose,
                },
                chunk: index,
                reporter: reporter.clone(),
            };
            tasks.spawn(task.run(cells));
            chunks.push(Appender {
                destination,
                queue,
                synced_blocks: 0,
            });
        }
        Self {
            chunks,
            reports,
            _tasks: tasks,
        }
    }

    /// Queues each chunk's blocks of a row.
    pub(super) fn send(&self, row: Vec<Vec<u8>>) {
        for (appender, blocks) in self.chunks.iter().zip(row) {
            // A task that has ended has reported why.
            let _ = appender.queue.send(blocks);
        }
    }

    /// Cancelling it loses nothing.
    pub(super) async fn next_report(&mut self) -> Option<Report> {
        self.reports.recv().await
    }

    /// Takes in `first`, and all the reports that wait behind it, so that they can share a commit.
    pub(super) fn take_reports(&mut self, first: Report) -> Result<(), Failed> {
        let mut next = Some(first);
        while let Some(Report { chunk, synced_blocks }) = next {
            let appender = &mut self.chunks[chunk];
            let volume = appender.destination.volume;
            appender.synced_blocks = synced_blocks.map_err(|fault| Failed { volume, fault })?;
            next = self.reports.try_recv().ok();
        }
        Ok(())
    }

    /// The blocks of each symbol that every chunk has synced.
    pub(super) fn durable_blocks(&self) -> u32 {
        self.slowest().synced_blocks
    }

    /// The first of the chunks that have synced least.
    pub(super) fn slowest(&self) -> &Appender {
        let slowest = self.chunks.iter().min_by_key(|appender| appender.synced_blocks);
        slowest.expect("a stripe has chunks")
    }
}

struct Task {
    peers: Peers,
    peer: Peer,
    request: Request,
    chunk: usize,
    reporter: mpsc::UnboundedSender<Report>,
}

impl Task {
    async fn run(self, cells: mpsc::UnboundedReceiver<Vec<u8>>) {
        let Err(fault) = self.stream(cells).await;
        self.report(Err(fault));
    }

    /// Sends the chunk's cells, and reports each length that its node has synced.
    async fn stream(&self, mut cells: mpsc::UnboundedReceiver<Vec<u8>>) -> Result<Infallible, Fault> {
        let connection = self.peers.start_request(&self.peer, &self.request).await?;
        let (mut from, mut out) = tokio::io::split(connection);
        let send = async {
            while let Some(blocks) = cells.recv().await {
                if append::send_and_sync(&mut out, &blocks).await.is_err() {
                    break;
                }
            }
            // If a send fails, the receiving half learns why.
            std::future::pending().await
        };
        let receive = async {
            loop {
                let reply = append::synced(&mut from).await;
                let synced_blocks = reply.map_err(|error| self.peer.unreachable(error))??;
                self.report(Ok(synced_blocks));
            }
        };
        tokio::select! {
            biased;
            failed = receive => failed,
            never = send => never,
        }
    }

    fn report(&self, synced_blocks: Result<u32, Fault>) {
        let _ = self.reporter.send(Report {
            chunk: self.chunk,
            synced_blocks,
        });
    }
}
