//! Starts a read again around a node that holds it up, and takes whichever attempt ends first (invariant 10).
//!
//! Going around a node that is known to be slow is free, as for one that is down. Going around one that is only overdue
//! takes from a budget, so that a busy cluster gets next to no more work.

use std::{collections::BTreeSet, pin::pin};

use futures::future::OptionFuture;
use reweave_catalog::records::{Extent, Stripe};
use reweave_types::VolumeId;
use tokio::time::Instant;

use super::{attempt::Attempt, cell::CellReader, extent};
use crate::{
    directory::RECENT,
    error::DataError,
    members::Members,
    peer::latency::{Hedge, Responder, Waits, next_look},
};

/// At most two attempts run at a time: the first, and the newest.
pub(super) async fn read<T, F: Future<Output = Result<T, DataError>>>(
    reader: &CellReader,
    stripe: &Stripe,
    extent: Extent,
    start: impl Fn(Attempt) -> F,
) -> Result<T, DataError> {
    let peers = &reader.root.peers;
    peers.latencies().count_read();
    let mut watch = Watch {
        reader,
        stripe,
        extent,
        waits: Waits::new(peers),
        late: BTreeSet::new(),
        began: Instant::now(),
    };

    let mut first = pin!(start(watch.attempt()));
    let mut newest = None;
    loop {
        tokio::select! {
            biased;
            outcome = &mut first => return outcome,
            Some(outcome) = OptionFuture::from(newest.as_mut()) => match outcome {
                Ok(bytes) => return Ok(bytes),
                Err(_) => newest = None,
            },
            () = watch.until_worth_hedging() => {
                peers.latencies().metrics().add_hedge(Hedge::Read, extent.len as usize);
                newest = Some(Box::pin(start(watch.attempt())));
            }
        }
    }
}

struct Watch<'a> {
    reader: &'a CellReader,
    stripe: &'a Stripe,
    extent: Extent,
    waits: Waits,
    /// It only grows, so a read has fewer attempts than its stripe has chunks.
    late: BTreeSet<VolumeId>,
    began: Instant,
}

impl Watch<'_> {
    fn attempt(&self) -> Attempt {
        Attempt {
            waits: self.waits.clone(),
            slow: self.reader.root.peers.latencies().slow(),
            late: self.late.clone(),
        }
    }

    /// Returns once it has found more late volumes that the read can do without.
    async fn until_worth_hedging(&mut self) {
        let latencies = self.reader.root.peers.latencies();
        loop {
            next_look(self.began).await;
            let Ok(members) = self.reader.directory.get(RECENT).await else {
                continue;
            };
            let holdups = self.waits.holdups();
            if holdups.is_news {
                latencies.introduce(self.responders(&members));
            }

            let is_free = holdups.slow.iter().any(|volume| !self.late.contains(volume));
            let mut attempt = self.attempt();
            attempt.late.extend(holdups.slow.into_iter().chain(holdups.overdue));
            if attempt.late != self.late && self.is_possible(&members, &attempt) && (is_free || latencies.may_hedge()) {
                self.late = attempt.late;
                return;
            }
        }
    }

    fn responders(&self, members: &Members) -> impl Iterator<Item = Responder> {
        let chunks = self.stripe.chunks.iter();
        chunks.filter_map(|chunk| {
            Some(Responder::new(
                members.peer(members.holder(chunk.volume)?),
                chunk.volume,
            ))
        })
    }

    fn is_possible(&self, members: &Members, attempt: &Attempt) -> bool {
        let wanted = extent::chunks(self.extent, &self.stripe.code);
        let prompt = self.reader.prompt_chunks(members, self.stripe, wanted, attempt);
        prompt.is_some()
    }
}
