//! Packs the bytes of concurrent uploads into rows, and rows into this gateway's open stripe.

mod blob;
mod filling;
mod open;
mod row;
mod session;

use std::{collections::VecDeque, sync::Arc};

pub use blob::{BlobWriter, Written};
use futures::{FutureExt, future::Map};
use open::Opener;
use reweave_catalog::{
    Catalog,
    records::{Extent, Settings},
};
use reweave_volume::Purpose;
use tokio::sync::{mpsc, oneshot};

use crate::{
    DataError, Directory, Peers,
    budget::{Budget, Buffer},
};

const BUDGET_BYTES: usize = 96 << 20;
/// Stripes that may fail under a piece before its upload does.
const MAX_ATTEMPTS: u8 = 5;

type Placed = Result<Extent, DataError>;
type Placing = Map<oneshot::Receiver<Placed>, fn(Result<Placed, oneshot::error::RecvError>) -> Placed>;

/// Bytes of one upload that go into one row.
struct Piece {
    buffer: Buffer,
    attempts: u8,
    /// Answered once the row is durable and committed.
    reply: oneshot::Sender<Result<Extent, DataError>>,
}

/// Pieces that are not yet in a row. The budget bounds them.
struct Backlog {
    arriving: mpsc::UnboundedReceiver<Piece>,
    pieces: VecDeque<Piece>,
}

impl Backlog {
    /// Waits for more pieces, and is false once none can come. Cancelling it loses nothing.
    async fn grow(&mut self) -> bool {
        let Some(piece) = self.arriving.recv().await else {
            return false;
        };
        self.pieces.push_back(piece);
        self.pieces.extend(std::iter::from_fn(|| self.arriving.try_recv().ok()));
        true
    }

    fn fail(&mut self, error: &DataError, which: impl Fn(&Piece) -> bool) {
        let (failed, kept): (VecDeque<_>, _) = self.pieces.drain(..).partition(which);
        self.pieces = kept;
        failed
            .into_iter()
            .for_each(|piece| drop(piece.reply.send(Err(error.clone()))));
    }
}

pub(crate) struct Writer {
    catalog: Catalog,
    directory: Arc<Directory>,
    budget: Budget,
    queue: mpsc::UnboundedSender<Piece>,
}

impl Writer {
    pub(crate) fn start(
        name: &str,
        purpose: Purpose,
        catalog: Catalog,
        directory: Arc<Directory>,
        peers: Peers,
    ) -> Self {
        let (queue, arriving) = mpsc::unbounded_channel();
        let opener = Opener::new(name, purpose, catalog.clone(), directory.clone(), peers);
        tokio::spawn(run(
            opener,
            Backlog {
                arriving,
                pieces: VecDeque::new(),
            },
        ));
        Self {
            catalog,
            directory,
            budget: Budget::new(BUDGET_BYTES),
            queue,
        }
    }

    /// The most that one piece may hold.
    pub(crate) fn piece_bytes(settings: &Settings) -> usize {
        row::full_bytes(&settings.code, row::capacity(settings))
    }

    /// The piece is on its way at once, whether or not its extent is waited for.
    pub(crate) fn submit(&self, buffer: Buffer) -> Placing {
        let (reply, extent) = oneshot::channel();
        let _ = self.queue.send(Piece {
            buffer,
            attempts: 0,
            reply,
        });
        extent.map(|sent| sent.unwrap_or_else(|_| Err(DataError::Unwritable("the gateway is stopping".into()))))
    }
}

/// Fills one stripe after another, until the writer is dropped.
async fn run(mut opener: Opener, mut backlog: Backlog) {
    while !backlog.pieces.is_empty() || backlog.grow().await {
        match opener.open().await {
            Ok(session) => {
                if let Err(failure) = session.run(&mut backlog).await {
                    tracing::info!("leaving a stripe: {failure}");
                    opener.avoid(&failure);
                    backlog.fail(&DataError::Unwritable(failure.to_string()), |piece| {
                        piece.attempts >= MAX_ATTEMPTS
                    });
                }
            }
            Err(error) => backlog.fail(&error, |_| true),
        }
    }
}
