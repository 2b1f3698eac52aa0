//! Lets a node's background work give way to its work for clients.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use tokio::sync::Notify;

/// The longest that a background slice gives way, so that clients can slow repair but never stop it.
const MOST_DELAY: Duration = Duration::from_millis(5);

/// Puts a node's work for clients ahead of its work for repair. Clones share the count of the former.
#[derive(Clone, Default)]
pub(crate) struct Priority(Arc<Shared>);

#[derive(Default)]
struct Shared {
    urgent_count: AtomicUsize,
    /// It wakes waiters in order. A `watch` channel wakes them at random, and a simulation could not be replayed.
    idle: Notify,
}

/// Work for a client is under way while this lives.
pub(crate) struct Urgent(Arc<Shared>);

impl Priority {
    pub(crate) fn urgent(&self) -> Urgent {
        self.0.urgent_count.fetch_add(1, Ordering::SeqCst);
        Urgent(self.0.clone())
    }

    pub(crate) async fn give_way(&self) {
        let until_idle = async {
            loop {
                let idle = self.0.idle.notified();
                if self.0.urgent_count.load(Ordering::SeqCst) == 0 {
                    return;
                }
                idle.await;
            }
        };
        let _ = tokio::time::timeout(MOST_DELAY, until_idle).await;
    }
}

impl Drop for Urgent {
    fn drop(&mut self) {
        if self.0.urgent_count.fetch_sub(1, Ordering::SeqCst) == 1 {
            self.0.idle.notify_waiters();
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn background_work_waits_for_clients_but_not_for_ever() {
        let priority = Priority::default();
        let client = priority.urgent();
        assert!(priority.give_way().now_or_never().is_none());
        priority.give_way().await;
        drop(client);
        assert!(priority.give_way().now_or_never().is_some());
    }
}
