//! Connections between processes, and to the catalogue, that can be cut one way or both.

use std::{
    borrow::Cow,
    collections::{BTreeMap, BTreeSet},
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use async_trait::async_trait;
use futures::{TryStreamExt, stream};
use parking_lot::Mutex;
use reweave_catalog::{
    Batch, Catalog, CatalogError, Entry, Feed, Found, Read, Revision, Room, Span, Store, Table,
    records::{Move, Stage},
};
use reweave_datapath::{
    Peers,
    net::{Connection, Listener, Transport},
};
use reweave_types::random;
use reweave_volume::BLOCK;
use tokio::{
    io::{AsyncRead, AsyncWrite, DuplexStream, ReadBuf},
    sync::mpsc,
    time::{Sleep, sleep},
};

use super::{catalog::SimCatalog, garble::garble, limps::Drag, s3::keyring};

pub(crate) const CATALOG: &str = "catalog";
/// As either end of a cut.
pub(crate) const EVERYONE: &str = "*";
/// How often what a cut has stopped is sent again.
const RETRY: Duration = Duration::from_millis(500);
const FEED_EVERY: Duration = Duration::from_millis(300);

/// Nothing passes this way for now.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Cut {
    from: String,
    to: String,
}

#[derive(Default)]
pub(crate) struct Network {
    listeners: BTreeMap<String, mpsc::UnboundedSender<Connection>>,
    cuts: BTreeSet<Cut>,
    /// By process.
    pub(super) drags: BTreeMap<String, Drag>,
    /// So many more of the sums that nodes send each other get a wrong bit, as from bad memory.
    pub(crate) flips: usize,
    /// Unless it is 0, one in so many writes to a connection is garbled.
    pub(crate) garble_one_in: u32,
    pub(crate) catalog: SimCatalog,
    /// The store that the catalogue may move to.
    pub(crate) second: SimCatalog,
    /// Every process would follow it there.
    pub(super) is_movable: bool,
    /// The processes that have sent whole blocks, as for a chunk.
    pub(crate) block_senders: BTreeSet<String>,
    /// The bytes that each process has sent to each other, if they are counted.
    pub(crate) sent: Option<BTreeMap<(String, String), usize>>,
}

/// The network as one process sees it.
#[derive(Clone)]
pub(crate) struct Host {
    pub(crate) name: String,
    pub(crate) network: Arc<Mutex<Network>>,
    /// Which store it is, as a catalogue.
    pub(super) uses_second: bool,
}

pub(crate) struct Port(mpsc::UnboundedReceiver<Connection>);

/// Holds back what a cut stops, as TCP would.
struct Wire {
    stream: DuplexStream,
    host: Host,
    far: String,
    retry: Option<Pin<Box<Sleep>>>,
    /// What holds back the next write, once that has been drawn.
    drag: Option<Pin<Box<Sleep>>>,
}

impl Network {
    pub(crate) fn cut(&mut self, from: &str, to: &str) {
        self.cuts.insert(Cut {
            from: from.into(),
            to: to.into(),
        });
    }

    pub(crate) fn slow_catalog_down(&mut self, delay: Duration) {
        self.drags.insert(CATALOG.into(), Drag::Delay(delay));
    }

    /// `None` if a message between the two is not held back.
    fn drag(&self, ends: [&str; 2]) -> Option<Duration> {
        let drags = ends.into_iter().filter_map(|end| self.drags.get(end));
        drags.map(|drag| drag.delay()).max().filter(|delay| !delay.is_zero())
    }

    pub(super) fn end_faults(&mut self) {
        self.cuts.clear();
        self.drags.clear();
        self.flips = 0;
        self.garble_one_in = 0;
        self.catalog.flaky = false;
        self.second.flaky = false;
        self.catalog.feed_is_stalled = false;
    }

    /// Of the move, as the first store has it.
    pub(crate) fn stage(&self) -> Option<Stage> {
        let entry = self.catalog.entries.get(&Span::all::<Move>().start)?;
        Some(Found::<Move>::try_from(entry.clone()).unwrap().record.stage)
    }

    fn with_store<T>(&mut self, uses_second: bool, work: impl FnOnce(&mut SimCatalog) -> T) -> T {
        let before = self.is_movable.then(|| (self.stage(), self.catalog.history.len()));
        let answer = work(if uses_second {
            &mut self.second
        } else {
            &mut self.catalog
        });
        if let Some((stage, commits)) = before {
            self.check_one_in_charge(stage, commits);
        }
        answer
    }

    /// Given the first store's stage and number of commits before a call.
    fn check_one_in_charge(&mut self, before: Option<Stage>, commits: usize) {
        let now = self.stage();
        let has_committed = self.catalog.history.len() > commits;
        let is_open = |store: &SimCatalog| store.entries.contains_key(&vec![Table::Cluster as u8]);
        match (&before, &now) {
            (Some(Stage::Moved), _) => assert!(!has_committed, "a store that has been left took a commit"),
            (Some(Stage::Frozen), Some(Stage::Frozen)) => assert!(!has_committed, "a frozen store took a commit"),
            (_, Some(Stage::Moved)) => {
                assert!(
                    self.catalog.names_and_places() == self.second.names_and_places(),
                    "the copy differs"
                );
                self.second.referee = self.catalog.referee.take();
            }
            _ => assert!(!is_open(&self.second), "both stores hold the cluster"),
        }
    }

    /// What arrives of `bytes`, which is always as long.
    fn distort<'a>(&mut self, bytes: &'a [u8], between_nodes: bool) -> Cow<'a, [u8]> {
        let mut sent = Cow::Borrowed(bytes);
        let may_be_a_sum = between_nodes && bytes.len() >= BLOCK;
        if self.flips > 0 && may_be_a_sum && random::<u8>() < 64 {
            self.flips -= 1;
            sent.to_mut()[5] ^= 1;
        } else if self.garble_one_in > 0 && random::<u32>().is_multiple_of(self.garble_one_in) {
            garble(sent.to_mut());
            sent.to_mut().resize(bytes.len(), 0);
        }
        sent
    }
}

/// Nodes have names like `r1n1`.
fn is_node(name: &str) -> bool {
    name.starts_with('r')
}

impl Host {
    /// Another process on the same network.
    pub(crate) fn named(&self, name: &str) -> Self {
        Self {
            name: name.into(),
            ..self.clone()
        }
    }

    pub(crate) fn catalog(&self) -> Catalog {
        let catalog = Catalog::new(self.clone());
        if !self.network.lock().is_movable {
            return catalog;
        }
        let second = self.second_catalog();
        catalog.movable(keyring(), Arc::new(move |_| Ok(second.clone())))
    }

    pub(crate) fn second_catalog(&self) -> Catalog {
        Catalog::new(Self {
            uses_second: true,
            ..self.clone()
        })
    }

    pub(crate) fn peers(&self) -> Peers {
        Peers::new(Arc::new(self.clone()))
    }

    fn is_cut(&self, from: &str, to: &str) -> bool {
        let covers = |end: &str, name: &str| end == name || end == EVERYONE;
        let network = self.network.lock();
        network
            .cuts
            .iter()
            .any(|cut| covers(&cut.from, from) && covers(&cut.to, to))
    }

    async fn travel(&self, from: &str, to: &str) {
        sleep(Duration::from_millis(1 + u64::from(random::<u8>() % 3))).await;
        while self.is_cut(from, to) {
            sleep(RETRY).await;
        }
    }

    pub(crate) fn listen(&self) -> Port {
        let (sender, receiver) = mpsc::unbounded_channel();
        self.network.lock().listeners.insert(self.name.clone(), sender);
        Port(receiver)
    }

    async fn read_catalog<T>(&self, read: impl FnOnce(&SimCatalog) -> T) -> Result<T, CatalogError> {
        let answer = self.ask_catalog(|catalog| (!catalog.fails_reads).then(|| read(catalog)));
        answer
            .await
            .ok_or_else(|| CatalogError::Unavailable("it is down".into()))
    }

    /// A request that is held up by a cut still arrives, however stale it is by then.
    async fn ask_catalog<T>(&self, work: impl FnOnce(&mut SimCatalog) -> T) -> T {
        let drag = self.network.lock().drag([&self.name, CATALOG]);
        if let Some(drag) = drag {
            sleep(drag).await;
        }
        self.travel(&self.name, CATALOG).await;
        let answer = self.network.lock().with_store(self.uses_second, work);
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
        let listener = self.network.lock().listeners.get(address).cloned();
        let listener = listener.ok_or(io::ErrorKind::ConnectionRefused)?;
        let accepted = Wire::new(far, self.named(address), &self.name);
        listener
            .send(Box::new(accepted))
            .map_err(|_| io::ErrorKind::ConnectionRefused)?;
        Ok(Box::new(Wire::new(near, self.clone(), address)))
    }

    async fn admit(&self, connection: Connection) -> io::Result<Connection> {
        Ok(connection)
    }
}

impl Wire {
    fn new(stream: DuplexStream, host: Host, far: &str) -> Self {
        Self {
            stream,
            host,
            far: far.into(),
            retry: None,
            drag: None,
        }
    }
}

impl AsyncRead for Wire {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        while self.host.is_cut(&self.far, &self.host.name) {
            let retry = self.retry.get_or_insert_with(|| Box::pin(sleep(RETRY)));
            ready!(retry.as_mut().poll(context));
            self.retry = None;
        }
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Wire {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        if self.drag.is_none() {
            let delay = self.host.network.lock().drag([&self.host.name, &self.far]);
            self.drag = delay.map(|delay| Box::pin(sleep(delay)));
        }
        if let Some(drag) = &mut self.drag {
            ready!(drag.as_mut().poll(context));
        }

        let between_nodes = is_node(&self.host.name) && is_node(&self.far);
        if !bytes.is_empty() && bytes.len().is_multiple_of(BLOCK) {
            self.host.network.lock().block_senders.insert(self.host.name.clone());
        }
        let sent = self.host.network.lock().distort(bytes, between_nodes);
        let written = ready!(Pin::new(&mut self.stream).poll_write(context, &sent))?;
        self.drag = None;
        if let Some(counts) = &mut self.host.network.lock().sent {
            *counts.entry((self.host.name.clone(), self.far.clone())).or_default() += written;
        }
        Poll::Ready(Ok(written))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[async_trait]
impl Store for Host {
    async fn get(&self, key: &[u8]) -> Result<Option<Entry>, CatalogError> {
        self.read_catalog(|catalog| catalog.entries.get(key).cloned()).await
    }

    async fn range(&self, span: &Span, limit: usize) -> Result<Vec<Entry>, CatalogError> {
        let entries = self.read_catalog(|catalog| catalog.within(span).take(limit).cloned().collect());
        entries.await
    }

    async fn read(&self, reads: &[Read]) -> Result<Vec<Vec<Entry>>, CatalogError> {
        let pages = self.read_catalog(|catalog| {
            let page = |read: &Read| catalog.within(&read.span).take(read.limit).cloned().collect();
            reads.iter().map(page).collect()
        });
        pages.await
    }

    async fn commit(&self, batch: Batch) -> Result<Option<Revision>, CatalogError> {
        self.ask_catalog(|catalog| catalog.commit(&self.name, batch)).await
    }

    async fn revision(&self) -> Result<Revision, CatalogError> {
        Ok(self.ask_catalog(|catalog| Revision(catalog.revision)).await)
    }

    fn has_feed(&self) -> bool {
        true
    }

    async fn follow(&self, after: Option<Revision>) -> Result<Option<Feed>, CatalogError> {
        let start = |catalog: &mut SimCatalog| {
            let now = Revision(catalog.revision);
            let after = after.unwrap_or(now);
            (catalog.forgotten..=now)
                .contains(&after)
                .then_some((catalog.life, after))
        };
        let Some((life, after)) = self.ask_catalog(start).await else {
            return Ok(None);
        };
        let pages = stream::try_unfold((self.clone(), after), move |(host, after)| async move {
            sleep(FEED_EVERY).await;
            let commits = host.ask_catalog(|catalog| catalog.commits_after(life, after)).await?;
            let after = commits.last().map_or(after, |commit| commit.revision);
            Ok(Some((stream::iter(commits.into_iter().map(Ok)), (host, after))))
        });
        let commits = Box::pin(pages.try_flatten());
        Ok(Some(Feed { after, commits }))
    }

    async fn room(&self) -> Result<Room, CatalogError> {
        Ok(self.network.lock().catalog.room())
    }

    async fn dump(&self, pages: mpsc::Sender<Vec<Entry>>) -> Result<(), CatalogError> {
        let entries = self
            .ask_catalog(|catalog| catalog.entries.values().cloned().collect())
            .await;
        let _ = pages.send(entries).await;
        Ok(())
    }
}
