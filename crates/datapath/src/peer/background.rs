//! The threads on which a node runs the plans that no client waits for.

use std::io;

use tokio::runtime::Handle;
use tokio_util::task::AbortOnDropHandle;

use super::pool::Pool;

/// A runtime of their own keeps such plans out of the queues of clients' tasks, and its threads can yield to those.
pub(crate) struct Background {
    runtime: Handle,
    /// A connection is driven by the runtime that made it, so no client's call may get one of these. Nor does a plan then
    /// take the last of the others, and leave a client to wait for a handshake.
    pub(super) pool: Pool,
}

impl Background {
    pub(super) fn new(runtime: Handle) -> Self {
        Self {
            runtime,
            pool: Pool::default(),
        }
    }

    pub(super) fn is_current(&self) -> bool {
        Handle::current().id() == self.runtime.id()
    }

    /// Dropping the future cancels the work.
    pub(crate) async fn run<T: Send + 'static>(&self, work: impl Future<Output = T> + Send + 'static) -> io::Result<T> {
        Ok(AbortOnDropHandle::new(self.runtime.spawn(work)).await?)
    }
}

#[cfg(test)]
mod tests {
    use std::{sync::Arc, time::Duration};

    use async_trait::async_trait;
    use futures::FutureExt;
    use parking_lot::Mutex;
    use tokio::{io::DuplexStream, runtime::Runtime, sync::oneshot};

    use super::*;
    use crate::{
        net::{Connection, Transport},
        peer::{Peer, Peers, Request},
    };

    /// It keeps the far end of each connection.
    #[derive(Default)]
    struct Silent(Mutex<Vec<DuplexStream>>);

    #[async_trait]
    impl Transport for Silent {
        async fn connect(&self, _: &str) -> io::Result<Connection> {
            let (near, far) = tokio::io::duplex(4096);
            self.0.lock().push(far);
            Ok(Box::new(near))
        }

        async fn admit(&self, connection: Connection) -> io::Result<Connection> {
            Ok(connection)
        }
    }

    async fn call(peers: Peers) {
        let peer = Peer {
            name: "node".into(),
            address: "address".into(),
        };
        let connection = peers.start_request(&peer, &Request::Status).await.unwrap();
        peers.reuse(&peer, connection);
    }

    #[test]
    fn each_runtime_uses_its_own_connections_again_and_none_of_the_other() {
        let [foreground, background] = [(); 2].map(|()| Runtime::new().unwrap());
        for runtimes in [[&foreground, &background], [&background, &foreground]] {
            let transport = Arc::new(Silent::default());
            let peers = Peers::with_background(transport.clone(), background.handle().clone());
            let connections_after = |runtime: &Runtime| {
                runtime.block_on(call(peers.clone()));
                transport.0.lock().len()
            };
            assert_eq!(runtimes.map(connections_after), [1, 2]);
            assert_eq!(runtimes.map(connections_after), [2, 2]);
        }
    }

    #[test]
    fn work_ends_with_its_caller() {
        let [foreground, runtime] = [(); 2].map(|()| Runtime::new().unwrap());
        let background = Background::new(runtime.handle().clone());
        let (alive, ended) = oneshot::channel::<()>();
        let work = async move {
            let _alive = alive;
            std::future::pending::<()>().await;
        };
        assert!(background.run(work).now_or_never().is_none());
        let wait = async { tokio::time::timeout(Duration::from_secs(60), ended).await };
        assert!(foreground.block_on(wait).is_ok());
    }
}
