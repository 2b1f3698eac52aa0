//! Reads extents and writes their bytes again, in this process.

use std::sync::Arc;

use futures::{StreamExt, future::try_join_all, stream};
use reweave_catalog::{Catalog, CatalogError, records::Extent};
use reweave_volume::Purpose;

use crate::{budget::Buffer, directory::Directory, error::DataError, peer::Peers, read::Reader, write::Writer};

/// No node can have these names.
const COMPACTOR: &str = "";
const SALVAGER: &str = "\0";
const READS_AT_ONCE: usize = 16;
/// With more, merging short stripes would leave as many, to be merged again.
const LANES: usize = 1;

/// Its last stripe is sealed when it is dropped.
pub(super) struct LocalCarrier {
    writer: Writer,
    reader: Arc<Reader>,
}

pub(super) struct Carried {
    /// The new place of each extent, or `None` for one that could not be read.
    pub(super) copies: Vec<Option<Extent>>,
    /// Why the last of those could not.
    pub(super) unread: Option<DataError>,
}

impl LocalCarrier {
    /// `node` is the one that it runs on, if any.
    pub(super) fn start(node: &str, purpose: Purpose, catalog: Catalog, peers: Peers) -> Self {
        let directory = Arc::new(Directory::new(catalog.clone()));
        let name = if purpose == Purpose::Reclaim {
            COMPACTOR
        } else {
            SALVAGER
        };
        Self {
            writer: Writer::start(
                name,
                node,
                purpose,
                LANES,
                catalog.clone(),
                directory.clone(),
                peers.clone(),
            ),
            reader: Arc::new(Reader::new(node, purpose.into(), catalog, directory, peers)),
        }
    }

    pub(super) async fn carry(&self, extents: &[Extent]) -> Result<Carried, DataError> {
        let reads = stream::iter(extents.to_vec()).map(|extent| self.reader.clone().copy_extent(extent));
        let outcomes: Vec<_> = reads.buffered(READS_AT_ONCE).collect().await;

        let mut buffers = Vec::new();
        let mut unread = None;
        for outcome in outcomes {
            match outcome {
                Ok(buffer) => buffers.push(Some(buffer)),
                // That says nothing about the bytes.
                Err(error @ DataError::Catalog(CatalogError::Unavailable(_))) => return Err(error),
                Err(error) => {
                    buffers.push(None);
                    unread = Some(error);
                }
            }
        }
        let copies = self.write_all(buffers).await?;
        Ok(Carried { copies, unread })
    }

    /// The new extent of each buffer that there is.
    async fn write_all(&self, buffers: Vec<Option<Buffer>>) -> Result<Vec<Option<Extent>>, DataError> {
        // All are submitted before any is waited for, so that they fill whole rows.
        let submit = |buffer: Option<Buffer>| buffer.map(|buffer| self.writer.submit(buffer, None));
        let extents = buffers.into_iter().map(submit).map(|pending| async move {
            match pending {
                Some(piece) => Ok(Some(piece.placed().await?.extent)),
                None => Ok(None),
            }
        });
        try_join_all(extents).await
    }
}
