//! Fills one stripe after another. A writer has several lanes, and a later one works only while all before it are held
//! up. So a light load keeps to one stripe and shares its commits, and a heavy one spreads over more disks.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::{Mutex, Semaphore},
    time::sleep,
};

use super::{
    backlog::Intake,
    open::Opener,
    stripe::{End, Failure, OpenStripe},
};
use crate::{error::DataError, peer::Peers, peer::latency::Hedge};

/// Stripes that may fail under a piece before its upload does.
const MAX_ATTEMPTS: u8 = 5;
/// How long a later lane rests when it cannot open a stripe.
const REST: Duration = Duration::from_secs(1);
/// Stripes that have been left for a slow node, and still wait for it.
pub(super) const MAX_LOSERS: usize = 12;

pub(super) struct Lane {
    pub(super) intake: Intake,
    pub(super) opener: Arc<Mutex<Opener>>,
    pub(super) losers: Arc<Semaphore>,
    pub(super) peers: Peers,
}

impl Lane {
    /// Until the writer is dropped.
    pub(super) async fn run(self) {
        while self.intake.until_work().await {
            let opened = self.opener.lock().await.open().await;
            match opened {
                Ok(stripe) => self.fill(stripe).await,
                Err(error) if self.intake.is_first() => self.intake.fail_all(&error),
                // The earlier lanes still have their stripes.
                Err(_) => sleep(REST).await,
            }
        }
    }

    /// Fills the stripe, or those that replace it, and seals the last. What was not committed returns to the backlog.
    async fn fill(&self, mut stripe: OpenStripe) {
        let failure = loop {
            match stripe.fill(&self.intake).await {
                Ok(End::Done) => break None,
                Ok(End::HasSlowChunk) => self.go_around(&mut stripe).await,
                Err(failure) => break Some(failure),
            }
        };
        if let Some(failure) = failure {
            self.give_up(&mut stripe, &failure).await;
        }
        stripe.seal().await;
        self.intake.set_held_up(false);
    }

    async fn give_up(&self, stripe: &mut OpenStripe, failure: &Failure) {
        tracing::info!("leaving a stripe: {failure}");
        self.opener.lock().await.avoid(failure);
        let mut pieces = stripe.take_pieces();
        for piece in &mut pieces {
            piece.attempts += 1;
        }
        for piece in pieces.extract_if(.., |piece| piece.attempts >= MAX_ATTEMPTS) {
            let _ = piece.reply.send(Err(DataError::Unwritable(failure.to_string())));
        }
        self.intake.put_back(pieces);
    }

    /// Replaces the stripe by one that is as safe and has no slow chunk, if there can be one (invariant 10).
    ///
    /// Its pieces are sent again, and only the new stripe can acknowledge them, once all its chunks have synced
    /// (invariant 1). The new one is opened first, so that a failure to do so costs them nothing.
    async fn go_around(&self, stripe: &mut OpenStripe) {
        let opened = self.opener.lock().await.open_without_slow().await;
        let Ok(Some(replacement)) = opened else {
            return stripe.bear_with_slow();
        };
        let mut loser = std::mem::replace(stripe, replacement);
        let pieces = loser.take_pieces();
        let bytes = pieces.iter().map(|piece| piece.len()).sum();
        self.peers.latencies().metrics().add_hedge(Hedge::Write, bytes);
        self.intake.put_back(pieces);

        let may_wait = self.losers.clone().try_acquire_owned();
        let closed = self.intake.closed();
        tokio::spawn(async move {
            if may_wait.is_ok() {
                closed.run_until_cancelled(loser.commit_dead_rows()).await;
            }
            loser.seal().await;
        });
    }
}
