//! Lets a node's background work give way to its work for clients.

use std::{sync::Arc, time::Duration};

use tokio::sync::watch;

/// The longest that a background slice gives way, so that clients can slow repair but never stop it.
const MOST_DELAY: Duration = Duration::from_millis(5);

/// Puts a node's work for clients ahead of its work for repair. Clones share the count of the former.
#[derive(Clone, Default)]
pub(crate) struct Priority {
    urgent_count: Arc<watch::Sender<usize>>,
}

/// Work for a client is under way while this lives.
pub(crate) struct Urgent(Priority);

impl Priority {
    pub(crate) fn urgent(&self) -> Urgent {
        self.urgent_count.send_modify(|count| *count += 1);
        Urgent(self.clone())
    }

    pub(crate) async fn give_way(&self) {
        let mut urgent_count = self.urgent_count.subscribe();
        let _ = tokio::time::timeout(MOST_DELAY, urgent_count.wait_for(|&count| count == 0)).await;
    }
}

impl Drop for Urgent {
    fn drop(&mut self) {
        self.0.urgent_count.send_modify(|count| *count -= 1);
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
