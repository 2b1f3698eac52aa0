//! A gateway's one writer, which all its uploads share, and the tasks that fill its stripes.

use std::sync::Arc;

use reweave_catalog::{Catalog, records::Settings};
use reweave_volume::Purpose;
use tokio::sync::{Mutex, Semaphore, oneshot};

use super::{
    backlog::{Backlog, Piece, Placed},
    lane::{Lane, MAX_LOSERS},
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

pub(crate) struct Writer {
    pub(super) catalog: Catalog,
    pub(super) directory: Arc<Directory>,
    pub(super) budget: Budget,
    backlog: Arc<Backlog>,
}

/// A piece that has been submitted.
pub(crate) struct PendingPiece(oneshot::Receiver<Result<Placed, DataError>>);

impl Writer {
    /// It sends new rows to at most `lanes` stripes at once.
    pub(crate) fn start(
        name: &str,
        node: &str,
        purpose: Purpose,
        lanes: usize,
        catalog: Catalog,
        directory: Arc<Directory>,
        peers: Peers,
    ) -> Self {
        let backlog = Arc::new(Backlog::new(lanes));
        let opener = Opener::new(name, node, purpose, catalog.clone(), directory.clone(), peers.clone());
        let opener = Arc::new(Mutex::new(opener));
        let losers = Arc::new(Semaphore::new(MAX_LOSERS));
        for intake in backlog.intakes() {
            let lane = Lane {
                intake,
                opener: opener.clone(),
                losers: losers.clone(),
                peers: peers.clone(),
            };
            tokio::spawn(lane.run());
        }
        Self {
            catalog,
            directory,
            budget: Budget::new(BUDGET_BYTES),
            backlog,
        }
    }

    /// The most that one piece may hold.
    pub(crate) fn piece_bytes(settings: &Settings) -> usize {
        row::full_bytes(&settings.code, row::capacity(settings))
    }

    /// The piece is on its way at once, whether or not its extent is waited for.
    pub(crate) fn submit(&self, buffer: Buffer, namer: Option<Namer>) -> PendingPiece {
        let (reply, extent) = oneshot::channel();
        self.backlog.push(Piece {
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

impl Drop for Writer {
    fn drop(&mut self) {
        self.backlog.close();
    }
}
