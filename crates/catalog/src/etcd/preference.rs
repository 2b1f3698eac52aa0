//! Which member of etcd a process asks first. Each has a home that is drawn by chance, so that they spread out.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::Instant;

const TRY_HOME_EVERY: Duration = Duration::from_secs(10);

/// Clones share it.
#[derive(Clone)]
pub(super) struct Preference {
    members: usize,
    home: usize,
    state: Arc<Mutex<State>>,
}

struct State {
    current: usize,
    /// When the home last failed, or was tried.
    tried: Instant,
}

impl Preference {
    pub(super) fn new(members: usize) -> Self {
        let home = reweave_types::random::<u32>() as usize % members;
        let state = State {
            current: home,
            tried: Instant::now(),
        };
        Self {
            members,
            home,
            state: Arc::new(Mutex::new(state)),
        }
    }

    pub(super) fn current(&self) -> usize {
        self.state.lock().current
    }

    /// Calls that fail on the same member move on by one between them.
    pub(super) fn leave(&self, member: usize) {
        let mut state = self.state.lock();
        if state.current == member {
            state.current = (member + 1) % self.members;
            state.tried = Instant::now();
        }
    }

    /// The home, if it has been left and is due for a try.
    pub(super) fn home_to_try(&self) -> Option<usize> {
        let mut state = self.state.lock();
        if state.current == self.home || state.tried.elapsed() < TRY_HOME_EVERY {
            return None;
        }
        state.tried = Instant::now();
        Some(self.home)
    }

    pub(super) fn go_home(&self) {
        self.state.lock().current = self.home;
    }
}
