//! Connections and a catalogue that can be cut off, one way or both.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use async_trait::async_trait;
use parking_lot::Mutex;
use reweave_catalog::{Batch, CatalogError, Check, Entry, Revision, Span, Store};
use reweave_datapath::net::{Connection, Listener, Transport};
use reweave_types::random;
use tokio::{
    io::{AsyncRead, AsyncWrite, DuplexStream, ReadBuf},
    sync::mpsc,
    time::{Sleep, sleep},
};

pub(crate) const CATALOG: &str = "catalog";

#[derive(Default)]
pub(crate) struct State {
    listeners: BTreeMap<String, mpsc::UnboundedSender<Connection>>,
    /// Senders and receivers between which nothing passes for now. `*` stands for everyone.
    pub(crate) cuts: BTreeSet<(String, String)>,
    /// Some commits are applied but reported as failed, and some fail.
    pub(crate) flaky_catalog: bool,
    /// So many more of the sums that nodes send each other get a wrong bit, as from bad memory.
    pub(crate) flips: usize,
    /// Unless it is 0, one in so many writes to a connection is garbled.
    pub(crate) garble_one_in: u32,
    pub(crate) referee: Option<crate::referee::Referee>,
    pub(crate) entries: BTreeMap<Vec<u8>, Entry>,
    revision: u64,
}

/// The network as one process sees it.
#[derive(Clone)]
pub(crate) struct Host {
    pub(crate) name: String,
    pub(crate) network: Arc<Mutex<State>>,
}

pub(crate) struct Port(mpsc::UnboundedReceiver<Connection>);

/// Holds back what a cut stops, as TCP would.
struct Wire {
    stream: DuplexStream,
    host: Host,
    far: String,
    retry: Option<Pin<Box<Sleep>>>,
}

impl Host {
    fn is_cut(&self, from: &str, to: &str) -> bool {
        self.network
            .lock()
            .cuts
            .iter()
            .any(|(a, b)| (a == from || a == "*") && (b == to || b == "*"))
    }

    async fn travel(&self, from: &str, to: &str) {
        sleep(Duration::from_millis(1 + u64::from(random::<u8>() % 3))).await;
        while self.is_cut(from, to) {
            sleep(Duration::from_millis(500)).await;
        }
    }

    pub(crate) fn listen(&self) -> Port {
        let (sender, receiver) = mpsc::unbounded_channel();
        self.network.lock().listeners.insert(self.name.clone(), sender);
        Port(receiver)
    }

    /// A request that is held up by a cut still arrives, however stale it is by then.
    async fn ask<T>(&self, work: impl FnOnce(&mut State) -> T) -> T {
        self.travel(&self.name, CATALOG).await;
        let answer = work(&mut self.network.lock());
        self.travel(CATALOG, &self.name).await;
        answer
    }
}

#[async_trait]
impl Listener for Port {
    async fn next(&mut self) -> io::Result<Connection> {
        Ok(self.0.recv().await.ok_or(io::ErrorKind::NotConnected)?)
    }
}

#[async_trait]
impl Transport for Host {
    async fn connect(&self, address: &str) -> io::Result<Connection> {
        self.travel(&self.name, address).await;
        let (near, far) = tokio::io::duplex(32 << 10);
        let wire = |stream, name: &str, far: &str| {
            Box::new(Wire {
                stream,
                host: Host {
                    name: name.into(),
                    ..self.clone()
                },
                far: far.into(),
                retry: None,
            })
        };
        let listener = self.network.lock().listeners.get(address).cloned();
        listener
            .and_then(|listener| listener.send(wire(far, address, &self.name)).ok())
            .ok_or(io::ErrorKind::ConnectionRefused)?;
        Ok(wire(near, &self.name, address))
    }

    async fn admit(&self, connection: Connection) -> io::Result<Connection> {
        Ok(connection)
    }
}

impl AsyncRead for Wire {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        while self.host.is_cut(&self.far, &self.host.name) {
            ready!(
                self.retry
                    .get_or_insert_with(|| Box::pin(sleep(Duration::from_millis(500))))
                    .as_mut()
                    .poll(context)
            );
            self.retry = None;
        }
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Wire {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let (between_nodes, network) = (
            self.host.name.starts_with('r') && self.far.starts_with('r'),
            self.host.network.clone(),
        );
        let State {
            flips, garble_one_in, ..
        } = &mut *network.lock();
        let mut sent = std::borrow::Cow::Borrowed(bytes);
        if *flips > 0 && between_nodes && bytes.len() >= reweave_volume::BLOCK && random::<u8>() < 64 {
            *flips -= 1;
            sent.to_mut()[5] ^= 1;
        } else if *garble_one_in > 0 && random::<u32>().is_multiple_of(*garble_one_in) {
            crate::fuzz::garble(sent.to_mut());
            sent.to_mut().resize(bytes.len(), 0);
        }
        Pin::new(&mut self.stream).poll_write(context, &sent)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

impl State {
    fn within(&self, span: &Span) -> impl Iterator<Item = &Entry> {
        self.entries
            .range(span.start.clone()..span.end.clone().max(span.start.clone()))
            .map(|(_, entry)| entry)
    }

    fn apply(&mut self, sender: &str, batch: Batch) -> Option<Revision> {
        let holds = |check: &Check| match check {
            Check::Is(key, revision) => self.entries.get(key).map(|entry| entry.revision) == *revision,
            Check::Exists(key) => self.entries.contains_key(key),
            Check::Empty(span) => self.within(span).next().is_none(),
        };
        let revision = batch.checks.iter().all(holds).then_some(Revision(self.revision + 1))?;
        self.revision = revision.0;
        self.referee
            .iter_mut()
            .for_each(|referee| referee.judge(&self.entries, sender, &batch));
        for (key, value) in batch.writes {
            self.entries.remove(&key);
            self.entries
                .extend(value.map(|value| (key.clone(), Entry { key, value, revision })));
        }
        Some(revision)
    }
}

#[async_trait]
impl Store for Host {
    async fn get(&self, key: &[u8]) -> Result<Option<Entry>, CatalogError> {
        Ok(self.ask(|state| state.entries.get(key).cloned()).await)
    }

    async fn range(&self, span: &Span, limit: usize) -> Result<Vec<Entry>, CatalogError> {
        Ok(self
            .ask(|state| state.within(span).take(limit).cloned().collect())
            .await)
    }

    async fn commit(&self, batch: Batch) -> Result<Option<Revision>, CatalogError> {
        let lost = || CatalogError::Unavailable("the answer was lost".into());
        self.ask(|state| match random::<u8>() % 8 {
            0 if state.flaky_catalog => Err(lost()),
            1 if state.flaky_catalog => state.apply(&self.name, batch).map_or(Ok(None), |_| Err(lost())),
            _ => Ok(state.apply(&self.name, batch)),
        })
        .await
    }

    async fn revision(&self) -> Result<Revision, CatalogError> {
        Ok(self.ask(|state| Revision(state.revision)).await)
    }

    async fn dump(&self, pages: mpsc::Sender<Vec<Entry>>) -> Result<(), CatalogError> {
        let _ = pages
            .send(self.ask(|state| state.entries.values().cloned().collect()).await)
            .await;
        Ok(())
    }
}
