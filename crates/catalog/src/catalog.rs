use std::{ops::Deref, sync::Arc};

use futures::{Stream, TryStreamExt, stream};
use serde::{Serialize, de::DeserializeOwned};

use crate::{Batch, CatalogError, Check, Entry, Key, Revision, Span, Store, key};

/// The first byte of every key.
#[derive(Clone, Copy, Debug)]
#[repr(u8)]
pub enum Table {
    AccessKey = b'a',
    BlobPage = b'b',
    Bucket = b'B',
    Cluster = b'C',
    Damage = b'd',
    Dead = b'D',
    Garbage = b'g',
    Job = b'j',
    Kept = b'k',
    LastBackup = b'l',
    Leader = b'L',
    Manifest = b'm',
    NextStripe = b'N',
    Node = b'n',
    Object = b'o',
    Part = b'p',
    PartsChanged = b'P',
    Reference = b'r',
    Stripe = b's',
    Unclaimed = b'U',
    Upload = b'u',
    Volume = b'v',
}

/// A value is its version's byte and then the record in postcard's encoding, which has no field names. So any change
/// to a stored type, or to one that it contains, needs a new version and a migration.
pub trait Record: Serialize + DeserializeOwned + Send + Sync + 'static {
    const TABLE: Table;
    const VERSION: u8 = 1;
    type Key: Key;
}

/// A record as it was read.
#[derive(Clone, Debug)]
pub struct Found<R: Record> {
    pub key: R::Key,
    pub record: R,
    pub revision: Revision,
}

impl<R: Record> Deref for Found<R> {
    type Target = R;

    fn deref(&self) -> &R {
        &self.record
    }
}

impl<R: Record> TryFrom<Entry> for Found<R> {
    type Error = CatalogError;

    fn try_from(entry: Entry) -> Result<Self, CatalogError> {
        let unreadable =
            |why: String| CatalogError::Unreadable(format!("{:?} {}: {why}", R::TABLE, entry.key.escape_ascii()));
        let key = entry
            .key
            .get(1..)
            .and_then(|mut rest| Key::decode(&mut rest))
            .ok_or_else(|| unreadable("bad key".into()))?;
        let record = match entry.value.split_first() {
            Some((&version, body)) if version == R::VERSION => {
                postcard::from_bytes(body).map_err(|error| error.to_string())
            }
            Some((version, _)) => Err(format!("it has format {version}; run a newer Reweave")),
            None => Err("it is empty".into()),
        };
        Ok(Self {
            key,
            record: record.map_err(unreadable)?,
            revision: entry.revision,
        })
    }
}

impl Batch {
    pub fn put<R: Record>(mut self, key: &R::Key, record: &R) -> Self {
        let value = postcard::to_extend(record, vec![R::VERSION])
            .expect("records are plain data, and memory is their only sink");
        self.writes.push((key::encode::<R>(key), Some(value)));
        self
    }

    pub fn delete<R: Record>(mut self, key: &R::Key) -> Self {
        self.writes.push((key::encode::<R>(key), None));
        self
    }

    /// Requires the record to have been last written at `revision`, or with `None` to be absent.
    pub fn expect<R: Record>(self, key: &R::Key, revision: Option<Revision>) -> Self {
        self.check(Check::Is(key::encode::<R>(key), revision))
    }

    pub fn unchanged<R: Record>(self, found: &Found<R>) -> Self {
        self.expect::<R>(&found.key, Some(found.revision))
    }

    pub fn exists<R: Record>(self, key: &R::Key) -> Self {
        self.check(Check::Exists(key::encode::<R>(key)))
    }

    pub fn check(mut self, check: Check) -> Self {
        self.checks.push(check);
        self
    }

    /// Writes a record that must not exist yet.
    pub fn create<R: Record>(self, key: &R::Key, record: &R) -> Self {
        self.expect::<R>(key, None).put(key, record)
    }

    pub fn replace<R: Record>(self, found: &Found<R>, record: &R) -> Self {
        self.unchanged(found).put(&found.key, record)
    }

    pub fn remove<R: Record>(self, found: &Found<R>) -> Self {
        self.unchanged(found).delete::<R>(&found.key)
    }

    pub fn and(mut self, other: Batch) -> Self {
        self.checks.extend(other.checks);
        self.writes.extend(other.writes);
        self
    }
}

/// Typed access to a [`Store`]. Clones share it.
#[derive(Clone)]
pub struct Catalog(Arc<dyn Store>);

impl Catalog {
    const PAGE: usize = 1000;

    pub fn new(store: impl Store) -> Self {
        Self(Arc::new(store))
    }

    /// The catalogue at an `etcd://` URL, which needs `tls`, or at a `postgres://` one.
    pub fn connect(url: &str, tls: Option<crate::EtcdTls>) -> Result<Self, CatalogError> {
        match url.split_once("://") {
            Some(("postgres" | "postgresql", _)) => crate::Postgres::new(url, None).map(Self::new),
            Some(("etcd" | "etcd+http", _)) => crate::Etcd::new(url, tls).map(Self::new),
            _ => Err(CatalogError::Refused(
                "that is not a catalogue address; write etcd://HOST:PORT or postgres://USER@HOST/DATABASE".into(),
            )),
        }
    }

    pub async fn get<R: Record>(&self, key: &R::Key) -> Result<Option<Found<R>>, CatalogError> {
        self.0
            .get(&key::encode::<R>(key))
            .await?
            .map(Found::try_from)
            .transpose()
    }

    /// The first `limit` records of `span`.
    pub async fn page<R: Record>(&self, span: &Span, limit: usize) -> Result<Vec<Found<R>>, CatalogError> {
        self.0
            .range(span, limit)
            .await?
            .into_iter()
            .map(Found::try_from)
            .collect()
    }

    /// All of `span`, a page at a time. It is not one moment's view. It goes on past a record that is
    /// [`CatalogError::Unreadable`], and ends at any other error.
    pub fn scan<R: Record>(
        &self,
        span: Span,
    ) -> impl Stream<Item = Result<Found<R>, CatalogError>> + Send + Unpin + use<R> {
        let pages = stream::try_unfold((self.clone(), Some(span)), |(catalog, span)| async move {
            let Some(span) = span else { return Ok(None) };
            let page = catalog.0.range(&span, Self::PAGE).await?;
            let rest = page.get(Self::PAGE - 1).map(|last| Span {
                start: [&last.key[..], &[0]].concat(),
                ..span
            });
            Ok(Some((
                stream::iter(page.into_iter().map(Found::try_from)),
                (catalog, rest),
            )))
        });
        Box::pin(pages.try_flatten())
    }

    /// Every record of a table that is known to be small.
    pub async fn all<R: Record>(&self) -> Result<Vec<Found<R>>, CatalogError> {
        self.scan(Span::all::<R>().narrow()).try_collect().await
    }

    /// The revision of the commit, or `None` if a check failed.
    pub async fn commit(&self, batch: Batch) -> Result<Option<Revision>, CatalogError> {
        self.0.commit(batch).await
    }

    pub async fn dump(&self, pages: tokio::sync::mpsc::Sender<Vec<Entry>>) -> Result<(), CatalogError> {
        self.0.dump(pages).await
    }

    pub async fn revision(&self) -> Result<Revision, CatalogError> {
        self.0.revision().await
    }
}
