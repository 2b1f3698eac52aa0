//! Where uploads and downloads enter the datapath.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use futures::Stream;
use parking_lot::RwLock;
use reweave_catalog::Catalog;
use reweave_types::BlobId;
use reweave_volume::Purpose;

use crate::{
    directory::Directory,
    error::DataError,
    peer::Peers,
    read::{Download, Reader},
    write::{BlobWriter, Writer},
};

/// Stores and reads blobs on behalf of clients. It needs the catalogue and the nodes, but no coordinator.
#[derive(Clone)]
pub struct Gateway {
    name: Arc<str>,
    peers: Peers,
    parts: Arc<RwLock<Parts>>,
}

/// All that remembers what the catalogue said.
struct Parts {
    writer: Arc<Writer>,
    reader: Arc<Reader>,
}

impl Parts {
    fn start(name: &str, catalog: Catalog, peers: Peers) -> Self {
        let directory = Arc::new(Directory::new(catalog.clone()));
        let writer = Writer::start(name, Purpose::Upload, catalog.clone(), directory.clone(), peers.clone());
        let reader = Reader::new(name, catalog, directory, peers);
        Self {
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
        *self.parts.write() = Parts::start(&self.name, catalog, self.peers.clone());
    }

    /// Starts a blob of about `len` bytes.
    pub async fn write(&self, len: u64) -> Result<BlobWriter, DataError> {
        let writer = self.parts.read().writer.clone();
        BlobWriter::new(writer, len).await
    }

    /// The verified bytes of `range`, which must lie within the blob.
    pub fn read(&self, blob: BlobId, range: Range<u64>) -> impl Stream<Item = Result<Bytes, DataError>> + Send + use<> {
        Download::new(self.parts.read().reader.clone(), blob, range).into_stream()
    }
}
