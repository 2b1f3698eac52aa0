//! Where uploads and downloads enter the datapath.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use futures::Stream;
use parking_lot::RwLock;
use reweave_catalog::{
    Catalog,
    records::{ClusterRules, Format},
};
use reweave_types::BlobId;
use reweave_volume::Purpose;

use crate::{
    directory::{Directory, RECENT},
    error::DataError,
    peer::{Cause, Peers},
    read::{Download, Origin, Reader, all_extents},
    write::{BlobWriter, Writer, Written},
};

/// The most stripes that a gateway sends new rows to at once.
const LANES: usize = 4;

/// Stores and reads blobs on behalf of clients. It needs the catalogue and the nodes, but no coordinator.
#[derive(Clone)]
pub struct Gateway {
    name: Arc<str>,
    peers: Peers,
    parts: Arc<RwLock<Parts>>,
}

/// All that remembers what the catalogue said.
struct Parts {
    restarts: u64,
    catalog: Catalog,
    directory: Arc<Directory>,
    writer: Arc<Writer>,
    reader: Arc<Reader>,
}

impl Parts {
    fn start(name: &str, catalog: Catalog, peers: Peers) -> Self {
        let directory = Arc::new(Directory::new(catalog.clone()));
        let writer = Writer::start(
            name,
            name,
            Purpose::Upload,
            LANES,
            catalog.clone(),
            directory.clone(),
            peers.clone(),
        );
        let reader = Reader::new(name, Cause::Read, catalog.clone(), directory.clone(), peers);
        Self {
            restarts: 0,
            catalog,
            directory,
            writer: Arc::new(writer),
            reader: Arc::new(reader),
        }
    }
}

impl Gateway {
    /// `name` is the node that the gateway runs on, if any. It is unique among gateways, and the same after a restart.
    pub fn new(name: &str, catalog: Catalog, peers: Peers) -> Self {
        Self {
            name: name.into(),
            parts: Arc::new(RwLock::new(Parts::start(name, catalog, peers.clone()))),
            peers,
        }
    }

    /// Later uploads and reads, of every clone, use `catalog`, a new stripe and empty caches.
    pub fn restart(&self, catalog: Catalog) {
        let mut parts = self.parts.write();
        *parts = Parts {
            restarts: parts.restarts + 1,
            ..Parts::start(&self.name, catalog, self.peers.clone())
        };
    }

    pub(crate) fn catalog(&self) -> Catalog {
        self.parts.read().catalog.clone()
    }

    /// A revision that was read before a restart may since have been given to another commit.
    pub fn restarts(&self) -> u64 {
        self.parts.read().restarts
    }

    /// Whether objects may be stored in the second version of their record. Those that leave no garbage when they are
    /// deleted are missed only by a coordinator that follows the feed.
    pub async fn stores_second_version(&self) -> Result<bool, DataError> {
        let directory = self.parts.read().directory.clone();
        let format = directory.get(RECENT).await?.format;
        Ok(format >= Format::V2 && self.parts.read().catalog.has_feed())
    }

    /// As of at most [`ClusterRules::LEASE`] ago.
    pub async fn rules(&self) -> Result<ClusterRules, DataError> {
        let directory = self.parts.read().directory.clone();
        Ok(directory.get(ClusterRules::LEASE).await?.rules.clone())
    }

    /// Starts a blob of about `len` bytes.
    pub async fn write(&self, len: u64) -> Result<BlobWriter, DataError> {
        let writer = self.parts.read().writer.clone();
        BlobWriter::new(writer, len).await
    }

    /// The verified bytes of `range`, which must lie within the blob.
    pub fn read(&self, blob: BlobId, range: Range<u64>) -> impl Stream<Item = Result<Bytes, DataError>> + Send + use<> {
        self.read_from(Origin::Blob(blob), range)
    }

    /// The same for a blob or a small object.
    pub fn read_from(
        &self,
        origin: Origin,
        range: Range<u64>,
    ) -> impl Stream<Item = Result<Bytes, DataError>> + Send + use<> {
        Download::new(self.parts.read().reader.clone(), origin, range).into_stream()
    }

    /// A blob of the bytes in these ranges, which stay where they are.
    ///
    /// It has pages and references of its own, so deleting either blob leaves the other whole. A stripe's bytes never
    /// change, so those pages are right for as long as their stripes exist, which each commit of one requires.
    ///
    /// Bytes that are known to be lost are refused, since such a copy could take the place of a good one. `on_read`
    /// is called if some must be read to find that out, which may take long.
    pub async fn share(&self, mut ranges: Vec<(Origin, Range<u64>)>, on_read: impl Fn()) -> Result<Written, DataError> {
        let catalog = self.catalog();
        let reader = self.parts.read().reader.clone();
        for (origin, _) in &mut ranges {
            origin.refresh(&catalog).await?;
        }
        let extents = all_extents(&catalog, &ranges).await?;
        reader.check_not_lost(&extents, on_read).await?;

        let mut written = Written::new(catalog, BlobId::random_copy());
        for extent in extents {
            written.push(extent).await?;
        }
        Ok(written)
    }
}
