//! Finds out which nodes and volumes are slow, so that requests can go around them (invariant 10).
//!
//! Nothing is slow but by the others' measure, so an overload makes nobody so.
//!
//! 1. Each call's time goes into what is `typical`. A read keeps its open calls in its `waits`.
//! 2. A call that is late or overdue counts against an `account`, of which `accounts` has one for each responder.
//! 3. While an account has debt, its responder gets a `probe` beside two others. That confirms it, or clears it.
//! 4. Requests avoid a slow responder freely, and one that is only overdue as far as the budget of `hedges` goes.

mod account;
mod accounts;
mod hedges;
mod metrics;
pub(crate) mod probe;
mod typical;
mod waits;

use std::{collections::BTreeSet, time::Duration};

use parking_lot::Mutex;
use prometheus::Registry;
use tokio::time::Instant;

use self::{account::Account, accounts::Accounts, hedges::HedgeBudget, metrics::Metrics, typical::Typical};
pub(crate) use self::{
    accounts::Responder,
    metrics::Hedge,
    typical::{Kind, Operation},
    waits::{Waits, next_look},
};
use super::{Peer, Peers, disk::Work};

const MOST_NOISE: f64 = 0.1;

/// What one process has learnt from its calls.
pub(super) struct Learnt {
    state: Mutex<State>,
    metrics: Metrics,
}

struct State {
    typical: Typical,
    accounts: Accounts,
    hedges: HedgeBudget,
    /// When any call last ended that was not late.
    last_prompt: Option<Instant>,
    /// Those that have a task which probes them.
    probed: BTreeSet<Responder>,
    /// The share of recent probes in which a node was late that had no debt.
    noise: f64,
}

impl Learnt {
    pub(super) fn new() -> Self {
        let state = State {
            typical: Typical::default(),
            accounts: Accounts::default(),
            hedges: HedgeBudget::new(Instant::now()),
            last_prompt: None,
            probed: BTreeSet::new(),
            noise: 0.0,
        };
        Self {
            state: Mutex::new(state),
            metrics: Metrics::new(),
        }
    }
}

/// The way to what [`Peers`] have learnt.
#[derive(Clone, Copy)]
pub(crate) struct Latencies<'a>(pub(super) &'a Peers);

impl<'a> Latencies<'a> {
    fn state(self) -> parking_lot::MutexGuard<'a, State> {
        self.0.learnt().state.lock()
    }

    pub(crate) fn metrics(self) -> &'a Metrics {
        &self.0.learnt().metrics
    }

    pub(super) fn register(self, registry: &Registry) -> prometheus::Result<()> {
        self.metrics().register(registry)
    }

    pub(crate) fn slow(self) -> Vec<Responder> {
        self.state().accounts.slow().cloned().collect()
    }

    /// Whether the volume is slow, or all of its node.
    pub(crate) fn is_slow(self, volume: &Responder) -> bool {
        self.state().accounts.slow().any(|slow| slow.covers(volume))
    }

    /// The same, if it has been for seconds.
    pub(crate) fn is_lastingly_slow(self, volume: &Responder) -> bool {
        let state = self.state();
        state.accounts.lastingly_slow().any(|slow| slow.covers(volume))
    }

    /// Whether the node is slow, or any of its volumes.
    pub(crate) fn is_partly_slow(self, peer: &Peer) -> bool {
        self.state().accounts.slow().any(|slow| slow.peer == *peer)
    }

    /// Those that the coordinator should hear of. A process to which any node may seem late accuses none.
    pub(super) fn accused(self) -> Vec<Responder> {
        let state = self.state();
        let slow = state.accounts.lastingly_slow();
        slow.filter(|_| state.noise < MOST_NOISE).cloned().collect()
    }

    pub(crate) fn patience(self, kind: Kind) -> Duration {
        self.state().typical.patience(kind)
    }

    pub(crate) fn others_were_prompt_since(self, began: Instant) -> bool {
        self.state().last_prompt >= Some(began)
    }

    /// Takes one from the budget, if it has one.
    pub(crate) fn may_hedge(self) -> bool {
        self.state().hedges.take(Instant::now())
    }

    pub(crate) fn count_read(self) {
        self.state().hedges.add_read();
    }

    /// A call has been answered. `responder` is given if it waited for no other.
    pub(crate) fn answered(self, responder: Option<&Responder>, kind: Kind, began: Instant, ended: Instant) {
        let took = ended - began;
        let is_late = {
            let mut state = self.state();
            let is_late = state.typical.is_late(kind, took);
            state.typical.add(kind, took, ended);
            if !is_late {
                state.last_prompt = state.last_prompt.max(Some(ended));
            }
            is_late
        };

        let Some(responder) = responder.filter(|_| kind.work == Work::ForClient) else {
            return;
        };
        self.observe(responder, kind, took);
        let operation = kind.operation;
        if !is_late {
            self.update(responder, |account| account.add_prompt_call(operation, ended));
        } else if self.others_were_prompt_since(began) {
            self.update(responder, |account| account.add_late_call(operation, began, ended));
        }
    }

    /// The histogram has only the calls that a client waited for, and that waited for one responder.
    fn observe(self, responder: &Responder, kind: Kind, took: Duration) {
        let label = match (kind.work, kind.operation) {
            (Work::ForClient, Operation::Read) => "read",
            (Work::ForClient, Operation::Append) => "append",
            _ => return,
        };
        self.metrics().add_wait(&responder.peer, label, took);
    }

    /// A call that waits for this responder alone is overdue.
    pub(crate) fn overdue(self, responder: &Responder, kind: Kind, began: Instant) {
        if kind.work == Work::ForClient && self.others_were_prompt_since(began) {
            self.update(responder, |account| account.add_sign(began, Instant::now()));
        } else {
            self.doubt(responder);
        }
    }

    /// Has probes find out whether the responder is what holds up a call.
    pub(crate) fn doubt(self, responder: &Responder) {
        self.update(responder, Account::doubt);
    }

    /// Gives probes others to compare with, though this process may not have called them yet.
    pub(crate) fn introduce(self, responders: impl Iterator<Item = Responder>) {
        for responder in responders {
            self.update(&responder, |_| {});
        }
    }

    fn update(self, responder: &Responder, change: impl FnOnce(&mut Account)) {
        let mut state = self.state();
        let has_debt = state.accounts.update(responder, Instant::now(), change);
        if has_debt && !state.probed.contains(responder) {
            state.probed.insert(responder.clone());
            tokio::spawn(probe::until_cleared(self.0.downgrade(), responder.clone()));
        }
    }
}
