//! The life of one open stripe.

use std::{collections::VecDeque, time::Duration};

use reweave_catalog::{
    Batch, Catalog, CatalogError, Found,
    records::{Extent, Stripe},
};
use reweave_types::{ClusterId, VolumeId};
use reweave_volume::{Digest, Purpose};
use tokio::{sync::mpsc, task::JoinSet, time::Instant};

use super::{Backlog, Piece, row};
use crate::{
    Fault, Peer, Peers, chunk_spec,
    peer::{Request, append},
};

/// Full rows in flight. A short row goes only while fewer than two are, so that small pieces gather under load.
const WINDOW: usize = 8;
const ROW_PATIENCE: Duration = Duration::from_secs(15);

#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error("{1}")]
    Chunk(VolumeId, Fault),
    #[error("the coordinator sealed the stripe")]
    Sealed,
    #[error(transparent)]
    Catalog(#[from] CatalogError),
}

/// A row that has been sent but not committed.
struct Row {
    first: u32,
    height: u16,
    digests: Vec<Digest>,
    pieces: Vec<Piece>,
}

struct Appender {
    peer: Peer,
    cells: mpsc::UnboundedSender<Vec<u8>>,
    synced: u32,
}

/// Why a stripe has stand-ins. It takes rows only until a new stripe might have its proper shape.
pub(super) struct Makeshift {
    pub(super) silent: Vec<Peer>,
    /// When to ask again the nodes that answered but had no volume fit for a chunk.
    pub(super) until: Option<Instant>,
}

impl Makeshift {
    fn is_over(&self, peers: &Peers) -> bool {
        self.silent.iter().any(|peer| !peers.is_suspect(peer))
            || self.until.is_some_and(|until| Instant::now() >= until)
    }
}

pub(super) struct Session {
    catalog: Catalog,
    peers: Peers,
    cluster: ClusterId,
    stripe: Found<Stripe>,
    makeshift: Option<Makeshift>,
    appenders: Vec<Appender>,
    events: mpsc::UnboundedReceiver<(usize, Result<u32, Fault>)>,
    _tasks: JoinSet<()>,
    rows: VecDeque<Row>,
    /// When the oldest row must be durable.
    deadline: Instant,
}

impl Session {
    pub(super) const STALLED: &str = "no sync";

    pub(super) fn start(
        catalog: Catalog,
        peers: Peers,
        (cluster, purpose): (ClusterId, Purpose),
        stripe: Found<Stripe>,
        nodes: Vec<Peer>,
        makeshift: Option<Makeshift>,
    ) -> Self {
        let ((report, events), mut tasks) = (mpsc::unbounded_channel(), JoinSet::new());
        let appender = |(index, peer): (usize, Peer)| {
            let (cells, queue) = mpsc::unbounded_channel();
            let (volume, chunk) = (stripe.chunks[index].volume, chunk_spec(stripe.key, &stripe, index));
            let (peers, to, report) = (peers.clone(), peer.clone(), report.clone());
            tasks.spawn(async move {
                let request = Request::Append { volume, chunk, purpose };
                let Err(fault) = stream(&peers, &to, request, queue, |blocks| {
                    drop(report.send((index, Ok(blocks))))
                })
                .await;
                let _ = report.send((index, Err(fault)));
            });
            Appender { peer, cells, synced: 0 }
        };
        let appenders = nodes.into_iter().enumerate().map(appender).collect();
        Self {
            catalog,
            peers,
            cluster,
            stripe,
            makeshift,
            appenders,
            events,
            _tasks: tasks,
            rows: VecDeque::new(),
            deadline: Instant::now(),
        }
    }

    /// Appends until the stripe is full or fails, and then seals it. What was not committed returns to the backlog.
    pub(super) async fn run(mut self, backlog: &mut Backlog) -> Result<(), Failure> {
        let outcome = self.fill(backlog).await;
        for mut piece in self.rows.drain(..).flat_map(|row| row.pieces).rev() {
            piece.attempts += 1;
            backlog.pieces.push_front(piece);
        }
        // If this fails, someone else sealed it or the coordinator will: a later stripe has the same writer.
        let sealed = Stripe {
            writer: None,
            ..self.stripe.record.clone()
        };
        let _ = self
            .catalog
            .commit(Batch::default().replace(&self.stripe, &sealed))
            .await;
        outcome
    }

    async fn fill(&mut self, backlog: &mut Backlog) -> Result<(), Failure> {
        loop {
            let closing = !self.launch(backlog);
            if closing && self.rows.is_empty() {
                return Ok(());
            }
            tokio::select! {
                biased;
                Some(event) = self.events.recv() => {
                    let events: Vec<_> = std::iter::once(event).chain(std::iter::from_fn(|| self.events.try_recv().ok())).collect();
                    for (index, synced) in events {
                        let failed = |fault| Failure::Chunk(self.stripe.chunks[index].volume, fault);
                        self.appenders[index].synced = synced.map_err(failed)?;
                    }
                    self.commit().await?;
                }
                () = tokio::time::sleep_until(self.deadline), if !self.rows.is_empty() => {
                    let index = (0..self.appenders.len()).min_by_key(|&index| self.appenders[index].synced).unwrap_or(0);
                    let fault = self.appenders[index].peer.unreachable(format_args!("{} for {ROW_PATIENCE:?}", Self::STALLED));
                    return Err(Failure::Chunk(self.stripe.chunks[index].volume, fault));
                }
                more = backlog.grow() => if !more {
                    // The gateway is gone, and with it everyone who waited for these.
                    self.rows.clear();
                    backlog.pieces.clear();
                    return Ok(());
                }
            }
        }
    }

    /// Sends as many rows as the window allows. False if the stripe should take no more.
    fn launch(&mut self, backlog: &mut Backlog) -> bool {
        let code = self.stripe.code.clone();
        let (level, full) = (row::level_bytes(&code), row::full_bytes(&code, self.stripe.capacity));
        loop {
            let first = self
                .rows
                .back()
                .map_or(self.stripe.blocks, |row| row.first + u32::from(row.height));
            let room = (self.stripe.capacity - first) as usize * level;
            let Some(next) = backlog.pieces.front().map(|piece| piece.buffer.bytes.len()) else {
                return room > 0;
            };
            if next > room && first == 0 {
                let error = crate::DataError::Unwritable("the cluster's settings changed during the upload".into());
                backlog.fail(&error, |piece| piece.buffer.bytes.len() > room);
                continue;
            }
            if next > room
                || (first > 0
                    && self
                        .makeshift
                        .as_ref()
                        .is_some_and(|makeshift| makeshift.is_over(&self.peers)))
            {
                return false;
            }
            let mut bytes = 0;
            let fits = |piece: &&Piece| {
                let fits = bytes == 0 || bytes + piece.buffer.bytes.len() <= full.min(room);
                bytes += usize::from(fits) * piece.buffer.bytes.len();
                fits
            };
            let count = backlog.pieces.iter().take_while(fits).count();
            let short = count == backlog.pieces.len() && bytes < full / 2;
            if self.rows.len() >= if short { 2 } else { WINDOW } {
                return true;
            }

            let (pieces, height): (Vec<Piece>, _) = (backlog.pieces.drain(..count).collect(), bytes.div_ceil(level));
            let contents: Vec<&[u8]> = pieces.iter().map(|piece| piece.buffer.as_ref()).collect();
            let (cells, digests): (Vec<_>, _) =
                row::encode(&code, (self.cluster, self.stripe.key), first, height, &contents)
                    .into_iter()
                    .unzip();
            self.appenders
                .iter()
                .zip(cells)
                .for_each(|(appender, cell)| drop(appender.cells.send(cell)));
            if self.rows.is_empty() {
                self.deadline = Instant::now() + ROW_PATIENCE;
            }
            self.rows.push_back(Row {
                first,
                height: height as u16,
                digests,
                pieces,
            });
        }
    }

    /// Commits, in one batch, the rows that every chunk has synced.
    async fn commit(&mut self) -> Result<(), Failure> {
        let durable = self.appenders.iter().map(|appender| appender.synced).min().unwrap_or(0);
        let count = self
            .rows
            .iter()
            .take_while(|row| row.first + u32::from(row.height) <= durable)
            .count();
        if count == 0 {
            return Ok(());
        }
        let mut longer = self.stripe.record.clone();
        for row in self.rows.iter().take(count) {
            longer.blocks += u32::from(row.height);
            longer
                .chunks
                .iter_mut()
                .zip(&row.digests)
                .for_each(|(chunk, digest)| chunk.digest = chunk.digest.wrapping_add(digest.0));
        }
        self.stripe.revision = self
            .catalog
            .commit(Batch::default().replace(&self.stripe, &longer))
            .await?
            .ok_or(Failure::Sealed)?;
        self.stripe.record = longer;
        self.deadline = Instant::now() + ROW_PATIENCE;
        for Row {
            first, height, pieces, ..
        } in self.rows.drain(..count)
        {
            let mut offset = 0;
            for piece in pieces {
                let len = piece.buffer.bytes.len() as u32;
                let _ = piece.reply.send(Ok(Extent {
                    stripe: self.stripe.key,
                    row: first,
                    height,
                    offset,
                    len,
                }));
                offset += len;
            }
        }
        Ok(())
    }
}

/// Sends one chunk's cells, and reports each length that its node has synced.
async fn stream(
    peers: &Peers,
    peer: &Peer,
    request: Request,
    mut cells: mpsc::UnboundedReceiver<Vec<u8>>,
    report: impl Fn(u32),
) -> Result<std::convert::Infallible, Fault> {
    let (mut from, mut out) = tokio::io::split(peers.start_request(peer, &request).await?);
    let send = async {
        // If a send fails, the receiving half learns why.
        while let Some(cell) = cells.recv().await
            && append::send_and_sync(&mut out, &cell).await.is_ok()
        {}
        std::future::pending().await
    };
    let receive = async {
        loop {
            report(
                append::synced(&mut from)
                    .await
                    .map_err(|error| peer.unreachable(error))??,
            );
        }
    };
    tokio::select! {
        biased;
        failed = receive => failed,
        never = send => never,
    }
}
