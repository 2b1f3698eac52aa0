//! Connections that wait to be used again.

use std::{collections::BTreeMap, time::Duration};

use futures::FutureExt;
use parking_lot::Mutex;
use tokio::{io::AsyncReadExt, time::Instant};

use super::wire::IDLE_TIMEOUT;
use crate::net::Connection;

/// Well under the time after which a service closes an idle connection.
const KEEP_IDLE: Duration = IDLE_TIMEOUT.checked_div(2).expect("2 is not 0");
/// With fewer, a gateway that is busy with downloads keeps making new ones.
const MAX_IDLE_PER_PEER: usize = 64;

/// By address, with the newest last. The map is ordered, so that a simulation closes them in the same order each time.
#[derive(Default)]
pub(super) struct Pool(Mutex<BTreeMap<String, Vec<Idle>>>);

struct Idle {
    since: Instant,
    connection: Connection,
}

impl Idle {
    fn is_fresh(&self) -> bool {
        self.since.elapsed() < KEEP_IDLE
    }

    /// An idle connection has nothing to read, unless the other end has closed it.
    fn is_open(&mut self) -> bool {
        let read = tokio::task::unconstrained(self.connection.read_u8());
        read.now_or_never().is_none()
    }
}

impl Pool {
    pub(super) fn take(&self, address: &str) -> Option<Connection> {
        loop {
            let mut newest = self.0.lock().get_mut(address)?.pop()?;
            if newest.is_fresh() && newest.is_open() {
                return Some(newest.connection);
            }
        }
    }

    pub(super) fn put(&self, address: &str, connection: Connection) {
        let mut by_address = self.0.lock();
        // Forgetting the stale addresses whenever one is added bounds the map.
        if !by_address.contains_key(address) {
            by_address.retain(|_, idle| idle.last().is_some_and(Idle::is_fresh));
        }
        let idle = by_address.entry(address.into()).or_default();
        idle.retain(Idle::is_fresh);
        if idle.len() < MAX_IDLE_PER_PEER {
            idle.push(Idle {
                since: Instant::now(),
                connection,
            });
        }
    }

    pub(super) fn close_all(&self, address: &str) {
        self.0.lock().remove(address);
    }
}
