//! Goes through one volume's files, a page at a time, for those that no record speaks of.

use futures::{StreamExt, TryStreamExt, stream};
use reweave_catalog::{
    Catalog, CatalogError,
    records::{Dead, Stripe},
};
use reweave_datapath::{Fault, Peer, Peers};
use reweave_types::{ChunkId, VolumeId};
use reweave_volume::ChunkError;

use crate::{error::ControlError, state::StripeCache};

const CALLS: usize = 16;

pub(super) struct UnknownFile {
    pub(super) chunk: ChunkId,
    pub(super) bytes: Option<u64>,
}

pub(super) struct Search<'a> {
    pub(super) catalog: &'a Catalog,
    pub(super) peers: &'a Peers,
    pub(super) stripes: &'a StripeCache,
    pub(super) peer: &'a Peer,
    pub(super) volume: VolumeId,
    /// The last file that has been looked at.
    pub(super) after: Option<ChunkId>,
}

impl Search<'_> {
    /// The unknown files among the next ones, or `None` at the end of the volume.
    pub(super) async fn next_page(&mut self) -> Result<Option<Vec<UnknownFile>>, ControlError> {
        let mut chunks = self.list().await?;
        let last = chunks.last().copied();
        if last <= self.after {
            return Ok(None);
        }

        chunks.retain(|chunk| self.stripes.get(chunk.stripe).is_none());
        let search = &*self;
        let lookups = stream::iter(chunks).map(|chunk| search.if_unknown(chunk));
        let unknown: Vec<_> = lookups.buffered(CALLS).try_collect().await?;
        let files = self.measure(unknown.into_iter().flatten().collect()).await?;
        self.after = last;
        Ok(Some(files))
    }

    async fn list(&self) -> Result<Vec<ChunkId>, ControlError> {
        let listed = self.peers.list(self.peer, self.volume, self.after).await;
        listed.map_err(failed)
    }

    /// A stripe's record is committed before any of its files is made, and the commit that removes it leaves `Dead`
    /// records. So looking at the file, the stripe and that record, in this order, misses none that is spoken for.
    async fn if_unknown(&self, chunk: ChunkId) -> Result<Option<ChunkId>, CatalogError> {
        let is_known = exists(self.catalog.get::<Stripe>(&chunk.stripe).await)?
            || exists(self.catalog.get::<Dead>(&(self.volume, chunk)).await)?;
        Ok((!is_known).then_some(chunk))
    }

    /// Leaves out the files that were deleted, with their records, since they were listed.
    async fn measure(&self, chunks: Vec<ChunkId>) -> Result<Vec<UnknownFile>, ControlError> {
        let mut files = Vec::new();
        match self.peers.sizes(self.peer, self.volume, &chunks).await {
            Ok(sizes) => {
                for (chunk, size) in chunks.into_iter().zip(sizes) {
                    if size != Err(ChunkError::Missing) {
                        let bytes = size.ok();
                        files.push(UnknownFile { chunk, bytes });
                    }
                }
            }
            // An agent of the first release can only list.
            Err(Fault::Refused(_)) => {
                let listed = self.list().await?;
                let remaining = chunks.into_iter().filter(|chunk| listed.binary_search(chunk).is_ok());
                files.extend(remaining.map(|chunk| UnknownFile { chunk, bytes: None }));
            }
            Err(fault) => return Err(failed(fault)),
        }
        Ok(files)
    }
}

/// A record that cannot be read is still there.
fn exists<T>(record: Result<Option<T>, CatalogError>) -> Result<bool, CatalogError> {
    match record {
        Err(CatalogError::Unreadable(_)) => Ok(true),
        record => Ok(record?.is_some()),
    }
}

fn failed(fault: Fault) -> ControlError {
    ControlError::Invalid(fault.to_string())
}
