//! The calls that one read is waiting for.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use reweave_types::VolumeId;
use tokio::time::Instant;

use super::{Kind, Operation, Responder};
use crate::peer::{Peers, disk::Work, order::Order};

/// Returns when something that has been waited for since `began` deserves another look: often at first, and then less.
pub(crate) async fn next_look(began: Instant) {
    let waited = began.elapsed();
    let until_any_is_overdue = Operation::Read.least_patience().saturating_sub(waited);
    let pause = (waited / 8).clamp(Duration::from_millis(5), Duration::from_millis(250));
    tokio::time::sleep(pause.max(until_any_is_overdue)).await;
}

/// Clones share the calls.
#[derive(Clone)]
pub(crate) struct Waits {
    peers: Peers,
    calls: Arc<Mutex<Calls>>,
}

#[derive(Default)]
struct Calls {
    open: BTreeMap<u64, Call>,
    next_number: u64,
}

struct Call {
    /// Every volume that the answer depends on.
    responders: Vec<Responder>,
    kind: Kind,
    began: Instant,
    is_overdue: bool,
}

impl Call {
    fn only_responder(&self) -> Option<&Responder> {
        match (self.kind.operation, &self.responders[..]) {
            (Operation::Read, [only]) => Some(only),
            _ => None,
        }
    }
}

/// A call that is open until this is dropped.
pub(crate) struct Open<'a> {
    waits: &'a Waits,
    number: u64,
    is_sample: bool,
}

/// The volumes that hold up a read.
#[derive(Default)]
pub(crate) struct Holdups {
    pub(crate) slow: Vec<VolumeId>,
    /// Not known to be slow, but overdue while others are prompt.
    pub(crate) overdue: Vec<VolumeId>,
    /// A call has just become overdue.
    pub(crate) is_news: bool,
}

impl Waits {
    pub(crate) fn new(peers: &Peers) -> Self {
        Self {
            peers: peers.clone(),
            calls: Arc::default(),
        }
    }

    /// Lists a call to the node that runs `order`.
    pub(crate) fn open(&self, order: &Order) -> Open<'_> {
        let mut responders = Vec::new();
        for step in &order.steps {
            responders.extend(step.reads.iter().map(|read| Responder::new(&step.peer, read.volume)));
        }
        responders.dedup();
        let operation = if order.steps.len() == 1 {
            Operation::Read
        } else {
            Operation::Sum
        };
        let call = Call {
            responders,
            kind: Kind::new(operation, order.root().matrix.rows() * order.slices.height as usize)
                .for_work(order.work()),
            began: Instant::now(),
            is_overdue: false,
        };

        let mut calls = self.calls.lock();
        let number = calls.next_number;
        calls.next_number += 1;
        calls.open.insert(number, call);
        Open {
            waits: self,
            number,
            is_sample: false,
        }
    }

    /// Looks at the open calls, and reports those that have become overdue.
    pub(crate) fn holdups(&self) -> Holdups {
        let latencies = self.peers.latencies();
        let mut holdups = Holdups::default();
        for call in self.calls.lock().open.values_mut() {
            let slow = call.responders.iter().filter(|one| latencies.is_slow(one));
            let known_before = holdups.slow.len();
            holdups.slow.extend(slow.filter_map(|one| one.volume));
            if holdups.slow.len() > known_before || call.began.elapsed() < latencies.patience(call.kind) {
                continue;
            }

            let is_news = !std::mem::replace(&mut call.is_overdue, true);
            holdups.is_news |= is_news;
            match call.only_responder() {
                Some(only) if is_news => latencies.overdue(only, call.kind, call.began),
                None if is_news => call.responders.iter().for_each(|one| latencies.doubt(one)),
                _ => {}
            }
            if call.kind.work == Work::ForClient && latencies.others_were_prompt_since(call.began) {
                holdups
                    .overdue
                    .extend(call.only_responder().and_then(|only| only.volume));
            }
        }
        holdups
    }
}

impl Open<'_> {
    /// A slice has arrived, so the time that it took is worth learning from.
    pub(crate) fn answered(mut self) {
        self.is_sample = true;
    }
}

impl Drop for Open<'_> {
    fn drop(&mut self) {
        let Some(call) = self.waits.calls.lock().open.remove(&self.number) else {
            return;
        };
        let latencies = self.waits.peers.latencies();
        if self.is_sample {
            latencies.answered(call.only_responder(), call.kind, call.began, Instant::now());
        } else if let Some(only) = call.only_responder().filter(|_| call.is_overdue) {
            // It was given up, and would have taken at least this long.
            latencies.observe(only, call.kind, call.began.elapsed());
        }
    }
}
