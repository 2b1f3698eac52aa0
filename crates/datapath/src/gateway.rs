//! Where uploads and downloads enter the datapath.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use futures::Stream;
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
    writer: Arc<Writer>,
    reader: Arc<Reader>,
}

impl Gateway {
    /// `name` is the node that the gateway runs on, if any. It is unique among gateways, and the same after a restart.
    pub fn new(name: &str, catalog: Catalog, peers: Peers) -> Self {
        let directory = Arc::new(Directory::new(catalog.clone()));
        let writer = Writer::start(name, Purpose::Upload, catalog.clone(), directory.clone(), peers.clone());
        let reader = Reader::new(name, catalog, directory, peers);
        Self {
            writer: Arc::new(writer),
            reader: Arc::new(reader),
        }
    }

    /// Starts a blob of about `len` bytes.
    pub async fn write(&self, len: u64) -> Result<BlobWriter, DataError> {
        BlobWriter::new(self.writer.clone(), len).await
    }

    /// The verified bytes of `range`, which must lie within the blob.
    pub fn read(&self, blob: BlobId, range: Range<u64>) -> impl Stream<Item = Result<Bytes, DataError>> + Send + use<> {
        Download::new(self.reader.clone(), blob, range).into_stream()
    }
}
