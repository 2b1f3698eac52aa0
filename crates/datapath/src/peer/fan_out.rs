//! Both ends of the stream that writes all of a new stripe's chunks in one zone, when some follow from the others.
//!
//! One node there gets the cells that cannot be worked out. It works out the rest, checks them against the digests that
//! the gateway has for them (invariant 2), and appends every cell to its chunk. It passes on what each chunk's own node
//! says is synced, so a length means what it does without it (invariant 1). If it fails or crashes, the stripe ends.

use std::{convert::Infallible, io};

use futures::{Stream, StreamExt, future::join_all, stream};
use reweave_codes::Matrix;
use reweave_types::{ClusterId, MAX_CHUNKS};
use reweave_volume::{BLOCK, Digest, Purpose};
use serde::{Deserialize, Serialize};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    sync::mpsc,
};

use super::{
    append::NewChunk,
    client::Peers,
    fault::Fault,
    local::LocalNode,
    request::Request,
    wire::{self, MAX_BLOCKS, reply},
};
use crate::net::Connection;

/// As many rows as a gateway has in flight, so that a slow chunk holds up no other.
const QUEUE: usize = 8;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct FanOutOrder {
    pub(crate) cluster: ClusterId,
    pub(crate) purpose: Purpose,
    /// The first one's node does the work.
    pub(crate) sent: Vec<NewChunk>,
    pub(crate) derived: Vec<NewChunk>,
    /// Weighs the symbols of `sent` into those of `derived`.
    pub(crate) matrix: Matrix,
}

/// One row, as far as a zone needs it.
pub(crate) struct ZoneRow {
    /// Of each chunk that is sent.
    pub(crate) cells: Vec<Vec<u8>>,
    /// Of the cells of each chunk that is derived.
    pub(crate) digests: Vec<Digest>,
}

/// Followed by the cells of each chunk that is sent.
#[derive(Serialize, Deserialize)]
struct RowHeader {
    height: u32,
    digests: Vec<Digest>,
}

/// How many blocks of each symbol a chunk has synced, or why it will take no more.
#[derive(Serialize, Deserialize)]
pub(crate) struct Report {
    /// On the wire, its position among those that are sent and then those that are derived.
    pub(crate) chunk: usize,
    pub(crate) synced_blocks: Result<u32, Fault>,
}

impl FanOutOrder {
    fn chunks(&self) -> impl Iterator<Item = &NewChunk> {
        self.sent.iter().chain(&self.derived)
    }

    fn symbols(&self) -> usize {
        self.sent.first().map_or(0, |chunk| chunk.spec.symbols.into())
    }

    /// Sends the `rows`, and passes each report to `on_report`. It ends only in a fault of the node that does the work.
    pub(crate) async fn stream(
        &self,
        peers: &Peers,
        mut rows: impl Stream<Item = ZoneRow> + Unpin,
        on_report: impl Fn(Report),
    ) -> Result<Infallible, Fault> {
        let hub = &self.sent[0].peer;
        let connection = peers.start_request(hub, &Request::FanOut(self.clone())).await?;
        let (mut from, mut out) = tokio::io::split(connection);
        let send = async {
            while let Some(row) = rows.next().await {
                if self.send_row(&mut out, row).await.is_err() {
                    break;
                }
            }
            // If a send fails, the receiving half learns why.
            std::future::pending().await
        };
        let receive = async {
            loop {
                let reply = wire::receive::<Result<Report, Fault>>(&mut from).await;
                let report = reply.map_err(|error| hub.unreachable(error))??;
                if report.chunk >= self.chunks().count() {
                    return Err(hub.unreachable("it reported on a chunk too many"));
                }
                on_report(report);
            }
        };
        tokio::select! {
            biased;
            failed = receive => failed,
            never = send => never,
        }
    }

    async fn send_row(
        &self,
        out: &mut (impl AsyncWrite + Unpin),
        ZoneRow { cells, digests }: ZoneRow,
    ) -> io::Result<()> {
        let height = (cells[0].len() / BLOCK / self.symbols()) as u32;
        wire::send(out, &RowHeader { height, digests }, &[]).await?;
        for cell in cells {
            out.write_all(&cell).await?;
        }
        out.flush().await
    }

    fn is_consistent(&self) -> bool {
        let symbols = self.symbols();
        let are_alike = self.chunks().all(|chunk| usize::from(chunk.spec.symbols) == symbols);
        let has_columns = self.matrix.columns() == self.sent.len() * symbols;
        let has_rows = self.matrix.rows() == self.derived.len() * symbols && self.matrix.rows() > 0;
        are_alike && has_columns && has_rows && self.chunks().count() <= MAX_CHUNKS
    }

    /// Takes rows until the connection fails, and queues each chunk's cells.
    async fn spread_rows(
        &self,
        from: &mut (impl AsyncRead + Unpin),
        queues: &[mpsc::Sender<Vec<u8>>],
    ) -> io::Result<Fault> {
        let mut first = 0u32;
        loop {
            let RowHeader { height, digests } = wire::receive(from).await?;
            let blocks = (height as usize).saturating_mul(self.symbols());
            let fits = (1..=4 * MAX_BLOCKS).contains(&blocks.saturating_mul(queues.len()));
            let Some(end) = first
                .checked_add(height)
                .filter(|_| fits && digests.len() == self.derived.len())
            else {
                return Ok(Fault::Refused("the row contradicts its order, or is too large".into()));
            };

            let mut cells = vec![vec![0; blocks * BLOCK]; queues.len()];
            let (sent, derived) = cells.split_at_mut(self.sent.len());
            for cell in sent.iter_mut() {
                from.read_exact(cell).await?;
            }
            if let Err(fault) = self.derive(sent, derived, first, &digests) {
                return Ok(fault);
            }
            for (queue, cell) in queues.iter().zip(cells) {
                // A chunk that takes no more has reported why.
                let _ = queue.send(cell).await;
            }
            first = end;
        }
    }

    fn derive(&self, sent: &[Vec<u8>], derived: &mut [Vec<u8>], first: u32, digests: &[Digest]) -> Result<(), Fault> {
        let cell_bytes = sent[0].len() / self.symbols();
        let terms: Vec<&[u8]> = sent.iter().flat_map(|cells| cells.chunks(cell_bytes)).collect();
        let mut sums: Vec<&mut [u8]> = derived
            .iter_mut()
            .flat_map(|cells| cells.chunks_mut(cell_bytes))
            .collect();
        self.matrix.apply(&terms, &mut sums);

        for ((chunk, cells), &expected) in self.derived.iter().zip(derived).zip(digests) {
            let mut digest = Digest::default();
            for (cell, part) in cells.chunks_mut(cell_bytes).zip(0..=u8::MAX) {
                digest += chunk.spec.column(self.cluster, part).seal(first, cell);
            }
            if digest != expected {
                return Err(Fault::WrongSum(chunk.spec.id));
            }
        }
        Ok(())
    }
}

/// The stream ends when the gateway closes the connection, which also closes those to the chunks.
pub(crate) async fn serve(node: &LocalNode, connection: &mut Connection, order: FanOutOrder) -> io::Result<()> {
    if !order.is_consistent() {
        return reply::<Report>(connection, Err(Fault::Refused("the order contradicts itself".into()))).await;
    }

    // A chunk reports once for each row, and the queues bound those.
    let (reporter, mut reports) = mpsc::unbounded_channel();
    let mut queues = Vec::new();
    let mut appends = Vec::new();
    for (chunk, new) in order.chunks().enumerate() {
        let (queue, mut cells) = mpsc::channel(QUEUE);
        queues.push(queue);
        let reporter = &reporter;
        let report = move |synced_blocks| drop(reporter.send(Ok(Report { chunk, synced_blocks })));
        appends.push(async move {
            let cells = stream::poll_fn(|context| cells.poll_recv(context));
            let Err(fault) = new
                .stream(&node.peers, order.purpose, cells, |blocks| report(Ok(blocks)))
                .await;
            node.peers.suspect_if_silent(&fault);
            report(Err(fault));
        });
    }

    let (mut from, mut out) = tokio::io::split(connection);
    let spread = async {
        let fault = order.spread_rows(&mut from, &queues).await?;
        drop(reporter.send(Err(fault)));
        Ok(())
    };
    let pass_on = async {
        while let Some(report) = reports.recv().await {
            let has_failed = report.as_ref().is_ok_and(|report| report.synced_blocks.is_err());
            reply(&mut out, report).await?;
            if has_failed {
                break;
            }
        }
        Err::<(), _>(io::Error::other("a chunk takes no more"))
    };
    tokio::try_join!(spread, pass_on, async { Ok(join_all(appends).await) })?;
    Ok(())
}
