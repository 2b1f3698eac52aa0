//! The queue of pieces that wait for a row.

use std::collections::VecDeque;

use reweave_catalog::{Seats, records::Extent};
use tokio::sync::{mpsc, oneshot};

use super::naming::{Namer, Naming};
use crate::{budget::Buffer, error::DataError};

/// Bytes of one upload that go into one row.
pub(super) struct Piece {
    pub(super) buffer: Buffer,
    /// How many stripes have failed under it.
    pub(super) attempts: u8,
    /// Only if it is a whole object.
    pub(super) namer: Option<Namer>,
    /// Answered once the row is durable and committed.
    pub(super) reply: oneshot::Sender<Result<Placed, DataError>>,
}

pub(crate) struct Placed {
    pub(crate) extent: Extent,
    pub(super) naming: Naming,
}

impl Piece {
    pub(super) fn len(&self) -> usize {
        self.buffer.bytes.len()
    }
}

/// Pieces that are not yet in a row. The budget bounds them.
pub(super) struct Backlog {
    arriving: mpsc::UnboundedReceiver<Piece>,
    pub(super) pieces: VecDeque<Piece>,
}

/// The first pieces of a backlog, which can share a row.
#[derive(Default)]
pub(super) struct Fit {
    pub(super) pieces: usize,
    pub(super) bytes: usize,
    pub(super) names: usize,
}

impl Backlog {
    pub(super) fn new(arriving: mpsc::UnboundedReceiver<Piece>) -> Self {
        Self {
            arriving,
            pieces: VecDeque::new(),
        }
    }

    /// Waits for more pieces, and is false once none can come. Cancelling it loses nothing.
    pub(super) async fn receive(&mut self) -> bool {
        let Some(piece) = self.arriving.recv().await else {
            return false;
        };
        self.pieces.push_back(piece);
        self.take_arrived();
        true
    }

    pub(super) fn take_arrived(&mut self) {
        while let Ok(piece) = self.arriving.try_recv() {
            self.pieces.push_back(piece);
        }
    }

    /// How many of the pieces are whole objects.
    pub(super) fn names(&self) -> usize {
        self.pieces.iter().filter(|piece| piece.namer.is_some()).count()
    }

    /// The first piece, and as many of the next as fit with it in `most_bytes` and in one commit.
    pub(super) fn fit(&self, most_bytes: usize) -> Fit {
        let mut fit = Fit::default();
        for piece in &self.pieces {
            let names = fit.names + usize::from(piece.namer.is_some());
            if fit.bytes > 0 && (fit.bytes + piece.len() > most_bytes || names > Seats::MAX_RIDERS) {
                break;
            }
            fit.names = names;
            fit.pieces += 1;
            fit.bytes += piece.len();
        }
        fit
    }

    /// Removes some pieces, and fails their uploads.
    pub(super) fn fail(&mut self, error: &DataError, which: impl Fn(&Piece) -> bool) {
        let (failed, kept): (VecDeque<_>, _) = self.pieces.drain(..).partition(which);
        self.pieces = kept;
        for piece in failed {
            let _ = piece.reply.send(Err(error.clone()));
        }
    }
}
