//! The queue of pieces that wait for a row, and whose turn it is to take them.

use std::{collections::VecDeque, sync::Arc};

use parking_lot::Mutex;
use reweave_catalog::{Seats, records::Extent};
use tokio::sync::{Notify, oneshot};
use tokio_util::sync::CancellationToken;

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
#[derive(Default)]
pub(super) struct Pieces(VecDeque<Piece>);

/// The first pieces of a backlog, which can share a row.
#[derive(Default)]
pub(super) struct Fit {
    pub(super) pieces: usize,
    pub(super) bytes: usize,
    pub(super) names: usize,
}

impl Pieces {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn first(&self) -> Option<&Piece> {
        self.0.front()
    }

    /// The first piece, and as many of the next as fit with it in `most_bytes` and in one commit.
    pub(super) fn fit(&self, most_bytes: usize) -> Fit {
        let mut fit = Fit::default();
        for piece in &self.0 {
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

    pub(super) fn take(&mut self, count: usize) -> Vec<Piece> {
        self.0.drain(..count).collect()
    }

    /// Removes some pieces, and fails their uploads.
    pub(super) fn fail(&mut self, error: &DataError, which: impl Fn(&Piece) -> bool) {
        let (failed, kept): (VecDeque<_>, _) = self.0.drain(..).partition(which);
        self.0 = kept;
        for piece in failed {
            let _ = piece.reply.send(Err(error.clone()));
        }
    }
}

pub(super) struct Backlog {
    state: Mutex<State>,
    /// For each lane.
    wakers: Vec<Notify>,
    closed: CancellationToken,
}

struct State {
    pieces: Pieces,
    /// For each lane, whether its window is full or its oldest row is overdue.
    held_up: Vec<bool>,
}

impl State {
    fn turn(&self) -> Option<usize> {
        self.held_up.iter().position(|is_held_up| !is_held_up)
    }
}

impl Backlog {
    pub(super) fn new(lanes: usize) -> Self {
        let state = State {
            pieces: Pieces::default(),
            held_up: vec![false; lanes],
        };
        Self {
            state: Mutex::new(state),
            wakers: (0..lanes).map(|_| Notify::new()).collect(),
            closed: CancellationToken::new(),
        }
    }

    pub(super) fn intakes(self: &Arc<Self>) -> impl Iterator<Item = Intake> {
        (0..self.wakers.len()).map(|lane| Intake {
            backlog: self.clone(),
            lane,
        })
    }

    pub(super) fn push(&self, piece: Piece) {
        self.change(|state| state.pieces.0.push_back(piece));
    }

    pub(super) fn close(&self) {
        self.closed.cancel();
    }

    /// Then wakes the lane whose turn it is, if there is work for it.
    fn change(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        change(&mut state);
        if let Some(lane) = state.turn().filter(|_| state.pieces.len() > 0) {
            self.wakers[lane].notify_one();
        }
    }
}

/// One lane's end of the backlog.
pub(super) struct Intake {
    backlog: Arc<Backlog>,
    lane: usize,
}

impl Intake {
    pub(super) fn is_first(&self) -> bool {
        self.lane == 0
    }

    /// Gives `take` the pieces, if there are any and it is this lane's turn.
    pub(super) fn offer<T>(&self, take: impl FnOnce(&mut Pieces) -> T) -> Option<T> {
        let mut state = self.backlog.state.lock();
        let has_work = state.turn() == Some(self.lane) && state.pieces.len() > 0;
        has_work.then(|| take(&mut state.pieces))
    }

    /// Waits until there may be more work, and is false once none can come. Cancelling it loses nothing.
    pub(super) async fn changed(&self) -> bool {
        let woken = self.backlog.wakers[self.lane].notified();
        self.backlog.closed.run_until_cancelled(woken).await.is_some()
    }

    /// False once none can come.
    pub(super) async fn until_work(&self) -> bool {
        while self.offer(|_| ()).is_none() {
            if !self.changed().await {
                return false;
            }
        }
        !self.backlog.closed.is_cancelled()
    }

    pub(super) fn closed(&self) -> CancellationToken {
        self.backlog.closed.clone()
    }

    pub(super) fn set_held_up(&self, is_held_up: bool) {
        if self.backlog.state.lock().held_up[self.lane] != is_held_up {
            self.backlog.change(|state| state.held_up[self.lane] = is_held_up);
        }
    }

    /// The lane has left its stripe, so it is no longer held up. The pieces go first.
    pub(super) fn put_back(&self, pieces: Vec<Piece>) {
        self.backlog.change(|state| {
            state.held_up[self.lane] = false;
            for piece in pieces.into_iter().rev() {
                state.pieces.0.push_front(piece);
            }
        });
    }

    /// How many of the pieces are whole objects.
    pub(super) fn names(&self) -> usize {
        let state = self.backlog.state.lock();
        state.pieces.0.iter().filter(|piece| piece.namer.is_some()).count()
    }

    pub(super) fn fail_all(&self, error: &DataError) {
        self.backlog.state.lock().pieces.fail(error, |_| true);
    }
}
