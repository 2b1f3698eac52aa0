//! A gateway's one writer, which all its uploads share, and the task that fills its stripes.

use std::sync::Arc;

use reweave_catalog::{Catalog, records::Settings};
use reweave_volume::Purpose;
use tokio::sync::{mpsc, oneshot};

use super::{
    backlog::{Backlog, Piece, Placed},
    naming::Namer,
    open::Opener,
    row,
};
use crate::{
    budget::{Budget, Buffer},
    directory::Directory,
    error::DataError,
    peer::Peers,
};

const BUDGET_BYTES: usize = 96 << 20;
/// Stripes that may fail under a piece before its upload does.
const MAX_ATTEMPTS: u8 = 5;

pub(crate) struct Writer {
    pub(super) catalog: Catalog,
    pub(super) directory: Arc<Directory>,
    pub(super) budget: Budget,
    queue: mpsc::UnboundedSender<Piece>,
}

/// A piece that has been submitted.
pub(crate) struct PendingPiece(oneshot::Receiver<Result<Placed, DataError>>);

impl Writer {
    pub(crate) fn start(
        name: &str,
        node: &str,
        purpose: Purpose,
        catalog: Catalog,
        directory: Arc<Directory>,
        peers: Peers,
    ) -> Self {
        let (queue, arriving) = mpsc::unbounded_channel();
        let opener = Opener::new(name, node, purpose, catalog.clone(), directory.clone(), peers);
        tokio::spawn(fill_stripes(opener, Backlog::new(arriving)));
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
    pub(crate) fn submit(&self, buffer: Buffer, namer: Option<Namer>) -> PendingPiece {
        let (reply, extent) = oneshot::channel();
        let _ = self.queue.send(Piece {
            buffer,
            attempts: 0,
            namer,
            reply,
        });
        PendingPiece(extent)
    }
}

impl PendingPiece {
    /// Where the piece lies, once its row is durable and committed.
    pub(crate) async fn placed(self) -> Result<Placed, DataError> {
        match self.0.await {
            Ok(outcome) => outcome,
            Err(_) => Err(DataError::Unwritable("the gateway is stopping".into())),
        }
    }
}

/// Fills one stripe after another, until the writer is dropped.
async fn fill_stripes(mut opener: Opener, mut backlog: Backlog) {
    while !backlog.pieces.is_empty() || backlog.receive().await {
        let stripe = match opener.open().await {
            Ok(stripe) => stripe,
            Err(error) => {
                backlog.fail(&error, |_| true);
                continue;
            }
        };
        if let Err(failure) = stripe.fill_and_seal(&mut backlog).await {
            tracing::info!("leaving a stripe: {failure}");
            opener.avoid(&failure);
            let error = DataError::Unwritable(failure.to_string());
            backlog.fail(&error, |piece| piece.attempts >= MAX_ATTEMPTS);
        }
    }
}
