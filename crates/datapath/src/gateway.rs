use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use futures::Stream;
use reweave_catalog::{Catalog, CatalogError};
use reweave_types::{BlobId, StripeId};

use crate::{BlobWriter, Directory, Peers, read::Reader, write::Writer};

/// A client may try again after any of these: none says that data is gone for good.
#[derive(Clone, Debug, thiserror::Error)]
pub enum DataError {
    #[error(transparent)]
    Catalog(#[from] CatalogError),
    #[error("the bytes cannot be stored safely: {0}")]
    Unwritable(String),
    #[error("stripe {0} cannot be read: {1}")]
    Unreadable(StripeId, String),
    #[error("the object was deleted while it was being read")]
    Vanished,
    #[error("the gateway has no memory to spare")]
    Busy,
}

/// Stores and reads blobs on behalf of clients. It needs the catalogue and the nodes, but no coordinator.
#[derive(Clone)]
pub struct Gateway {
    writer: Arc<Writer>,
    reader: Arc<Reader>,
}

impl Gateway {
    /// `name` is the node that the gateway runs on, if any, and is unique among gateways.
    pub fn new(name: &str, catalog: Catalog, peers: Peers) -> Self {
        let directory = Arc::new(Directory::new(catalog.clone()));
        Self {
            writer: Arc::new(Writer::start(
                name,
                reweave_volume::Purpose::Upload,
                catalog.clone(),
                directory.clone(),
                peers.clone(),
            )),
            reader: Arc::new(Reader::new(name, catalog, directory, peers)),
        }
    }

    /// Starts a blob of about `len` bytes.
    pub async fn write(&self, len: u64) -> Result<BlobWriter, DataError> {
        BlobWriter::new(self.writer.clone(), len).await
    }

    /// The verified bytes of `range`, which must lie within the blob.
    pub fn read(&self, blob: BlobId, range: Range<u64>) -> impl Stream<Item = Result<Bytes, DataError>> + Send + use<> {
        self.reader.clone().stream(blob, range)
    }
}
