//! Reads and commits of typed records, over any backend.

use std::{any::Any, sync::Arc};

use futures::{Stream, TryStreamExt, stream};

use crate::{
    Answers, Batch, CatalogError, Connector, Entry, Etcd, EtcdTls, Feed, Found, Group, GroupCommit, Keyring, MAX_BATCH,
    Movable, Postgres, Read, Record, Revision, Rollup, Room, Span, Store,
    erase::Erasure,
    record::encode_key,
    records::{Format, VersionedCluster},
};

/// Typed access to a [`Store`]. Clones share it.
#[derive(Clone)]
pub struct Catalog(Arc<dyn Store>);

impl Catalog {
    const PAGE: usize = 1000;

    pub fn new(store: impl Store) -> Self {
        Self(Arc::new(store))
    }

    /// The catalogue at an `etcd://` URL, which needs `tls`, or at a `postgres://` one.
    pub fn connect(url: &str, tls: Option<EtcdTls>) -> Result<Self, CatalogError> {
        match url.split_once("://") {
            Some(("postgres" | "postgresql", _)) => Postgres::new(url, None).map(Self::new),
            Some(("etcd" | "etcd+http", _)) => Etcd::new(url, tls).map(Self::new),
            _ => Err(CatalogError::Refused(
                "that is not a catalogue address; write etcd://HOST:PORT or postgres://USER@HOST/DATABASE".into(),
            )),
        }
    }

    /// The same catalogue, wherever it moves to. `keyring` opens the new store's address, and `connect` reaches it.
    /// Every process of a cluster needs one for the cluster to move.
    pub fn movable(self, keyring: Keyring, connect: Connector) -> Self {
        Self::new(Movable::new(self, keyring, connect))
    }

    pub fn as_movable(&self) -> Option<&Movable> {
        (&*self.0 as &dyn Any).downcast_ref()
    }

    /// The store that is in charge now, with its own revisions. Its calls fail once the catalogue has moved on.
    pub async fn pinned(&self) -> Result<Self, CatalogError> {
        match self.as_movable() {
            Some(movable) => movable.pinned().await.map(Self::new),
            None => Ok(self.clone()),
        }
    }

    /// For a store that wraps this one.
    pub fn store(&self) -> &dyn Store {
        &*self.0
    }

    pub async fn get<R: Record>(&self, key: &R::Key) -> Result<Option<Found<R>>, CatalogError> {
        let entry = self.0.get(&encode_key::<R>(key)).await?;
        entry.map(Found::try_from).transpose()
    }

    /// The first `limit` records of `span`.
    pub async fn page<R: Record>(&self, span: &Span, limit: usize) -> Result<Vec<Found<R>>, CatalogError> {
        let entries = self.0.range(span, limit).await?;
        entries.into_iter().map(Found::try_from).collect()
    }

    /// See [`Store::skim`].
    pub async fn skim<R: Record>(
        &self,
        span: &Span,
        rollup: &Rollup,
        limit: usize,
    ) -> Result<Vec<Found<R>>, CatalogError> {
        let entries = self.0.skim(span, rollup, limit).await?;
        entries.into_iter().map(Found::try_from).collect()
    }

    /// One call for each [`MAX_BATCH`] of them, in order.
    pub async fn read(&self, reads: &[Read]) -> Result<Answers, CatalogError> {
        let mut pages = Vec::with_capacity(reads.len());
        for call in reads.chunks(MAX_BATCH) {
            pages.extend(self.0.read(call).await?);
        }
        Ok(Answers::new(pages))
    }

    /// All of `span`, a page at a time. It is not one moment's view. It goes on past a record that is
    /// [`CatalogError::Unreadable`], and ends at any other error.
    pub fn scan<R: Record>(
        &self,
        span: Span,
    ) -> impl Stream<Item = Result<Found<R>, CatalogError>> + Send + Unpin + use<R> {
        let records = |page: Vec<Entry>| stream::iter(page.into_iter().map(Found::try_from));
        self.pages(span, Self::PAGE).map_ok(records).try_flatten()
    }

    /// The entries of `span`, whatever records they are, in pages of up to `size`. It is not one moment's view.
    pub fn pages(
        &self,
        span: Span,
        size: usize,
    ) -> impl Stream<Item = Result<Vec<Entry>, CatalogError>> + Send + Unpin + use<> {
        let store = self.0.clone();
        Box::pin(stream::try_unfold(Some(span), move |unread| {
            let store = store.clone();
            async move {
                let Some(span) = unread else { return Ok(None) };
                let page = store.range(&span, size).await?;
                // Only a full page can have more after it.
                let last = page.last().filter(|_| page.len() == size);
                let unread = last.map(|last| span.past(last));
                Ok(Some((page, unread)))
            }
        }))
    }

    /// Every record of a table that is known to be small.
    pub async fn all<R: Record>(&self) -> Result<Vec<Found<R>>, CatalogError> {
        self.scan(Span::all::<R>().narrow()).try_collect().await
    }

    /// The revision of the commit, or `None` if a check failed.
    ///
    /// If the store is too full for the `Garbage` record of a delete, what that record names is deleted at once instead.
    /// Such a delete may also give `None` because its first try went through after all.
    pub async fn commit(&self, batch: Batch) -> Result<Option<Revision>, CatalogError> {
        let erasure = Erasure::of(&batch);
        match (self.0.commit(batch).await, erasure) {
            (Err(error), Some(erasure)) if error.is_full() => erasure.commit(self.0.clone()).await,
            (outcome, _) => outcome,
        }
    }

    /// See [`Store::commit_group`].
    pub async fn commit_group(&self, group: Group) -> Result<Option<GroupCommit>, CatalogError> {
        self.0.commit_group(group).await
    }

    /// See [`Store::room`].
    pub async fn room(&self) -> Result<Room, CatalogError> {
        self.0.room().await
    }

    /// The store, if it is an etcd.
    pub fn etcd(&self) -> Option<&Etcd> {
        match self.as_movable() {
            Some(movable) => movable.bare().etcd(),
            None => (&*self.0 as &dyn Any).downcast_ref(),
        }
    }

    pub async fn dump(&self, pages: tokio::sync::mpsc::Sender<Vec<Entry>>) -> Result<(), CatalogError> {
        self.0.dump(pages).await
    }

    pub fn has_feed(&self) -> bool {
        self.0.has_feed()
    }

    /// See [`Store::follow`].
    pub async fn follow(&self, after: Option<Revision>) -> Result<Option<Feed>, CatalogError> {
        self.0.follow(after).await
    }

    /// The format in use, or `None` if there is no cluster.
    pub async fn format(&self) -> Result<Option<Format>, CatalogError> {
        let cluster = self.get::<VersionedCluster>(&()).await?;
        Ok(cluster.map(|cluster| cluster.format))
    }

    pub async fn revision(&self) -> Result<Revision, CatalogError> {
        self.0.revision().await
    }
}
