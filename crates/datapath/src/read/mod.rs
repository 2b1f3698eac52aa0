//! Reads blobs: a blob's pages give extents, and each extent's cells are fetched at once.

mod cell;
mod download;
mod fetch;
mod pace;

use std::{
    num::NonZeroUsize,
    ops::Range,
    sync::{Arc, atomic::AtomicUsize},
};

use bytes::Bytes;
use futures::{Stream, future::try_join_all};
use lru::LruCache;
use parking_lot::Mutex;
use reweave_catalog::{
    Catalog,
    records::{Extent, Stripe},
};
use reweave_types::{BlobId, StripeId};
use reweave_volume::{BLOCK, PAYLOAD};

use crate::{
    DataError, Directory, Peers,
    budget::{Budget, Buffer},
};
use download::Download;

const BUDGET_BYTES: usize = 128 << 20;
const CACHED_STRIPES: NonZeroUsize = NonZeroUsize::new(8192).expect("it is not 0");

pub(crate) struct Reader {
    name: String,
    catalog: Catalog,
    directory: Arc<Directory>,
    peers: Peers,
    budget: Budget,
    /// A stale record can only name a file that is gone, and any failure reads the record again.
    stripes: Mutex<LruCache<StripeId, Arc<Stripe>>>,
    turn: AtomicUsize,
}

/// The verified blocks that hold an extent.
struct Blocks {
    cells: Vec<Vec<u8>>,
    /// The bytes not yet copied out, counted along the blocks' payloads.
    rest: Range<usize>,
}

impl Blocks {
    /// Moves the next bytes to `out`, at most `len` of them.
    fn drain_into(&mut self, out: &mut Vec<u8>, len: usize) {
        let end = self.rest.end.min(self.rest.start + len);
        let blocks = self.cells.iter().flat_map(|cell| cell.chunks(BLOCK));
        for block in blocks.take(end.div_ceil(PAYLOAD)).skip(self.rest.start / PAYLOAD) {
            let payload = &block[self.rest.start % PAYLOAD..PAYLOAD];
            let wanted = &payload[..payload.len().min(end - self.rest.start)];
            out.extend_from_slice(wanted);
            self.rest.start += wanted.len();
        }
    }

    fn frame(&mut self, len: usize) -> Bytes {
        let mut frame = Vec::with_capacity(len.min(self.rest.len()));
        self.drain_into(&mut frame, len);
        frame.into()
    }
}

impl Reader {
    pub(crate) fn new(name: &str, catalog: Catalog, directory: Arc<Directory>, peers: Peers) -> Self {
        let (budget, stripes) = (Budget::new(BUDGET_BYTES), Mutex::new(LruCache::new(CACHED_STRIPES)));
        Self {
            name: name.into(),
            catalog,
            directory,
            peers,
            budget,
            stripes,
            turn: AtomicUsize::new(0),
        }
    }

    pub(crate) fn stream(
        self: Arc<Self>,
        blob: BlobId,
        range: Range<u64>,
    ) -> impl Stream<Item = Result<Bytes, DataError>> + Send {
        futures::stream::try_unfold(Download::new(self, blob, range), async |mut download| {
            Ok(download.next().await?.map(|bytes| (bytes, download)))
        })
    }

    pub(crate) async fn extent(self: Arc<Self>, extent: Extent) -> Result<Buffer, DataError> {
        let len = extent.len as usize;
        let mut buffer = self.budget.buffer(len).await?;
        self.blocks(extent).await?.drain_into(&mut buffer.bytes, len);
        Ok(buffer)
    }

    async fn blocks(&self, extent: Extent) -> Result<Blocks, DataError> {
        let (offset, len, height) = (extent.offset as usize, extent.len as usize, usize::from(extent.height));
        let cached = self.stripes.lock().get(&extent.stripe).cloned();
        let covers = |stripe: &Stripe| {
            u64::from(extent.row) + height as u64 <= stripe.blocks.into()
                && offset + len <= stripe.code.data_chunks() * stripe.code.symbols() * height * PAYLOAD
        };
        let stripe = match cached.filter(|stripe| covers(stripe)) {
            Some(stripe) => stripe,
            None => self.stripe(extent.stripe).await?,
        };
        if !covers(&stripe) {
            return Err(DataError::Unreadable(extent.stripe, "an extent lies outside it".into()));
        }

        // Blocks are counted along the row here: all of its first cell, then its second, and so on.
        let blocks = offset / PAYLOAD..(offset + len).div_ceil(PAYLOAD);
        let cells = (blocks.start / height..blocks.end.div_ceil(height)).map(|cell| {
            let block =
                |along: usize| extent.row + (along.clamp(cell * height, (cell + 1) * height) - cell * height) as u32;
            self.cell(
                extent.stripe,
                stripe.clone(),
                cell,
                block(blocks.start)..block(blocks.end),
            )
        });
        let skip = offset % PAYLOAD;
        Ok(Blocks {
            cells: try_join_all(cells).await?,
            rest: skip..skip + len,
        })
    }

    /// Reads the record, and caches it.
    async fn stripe(&self, id: StripeId) -> Result<Arc<Stripe>, DataError> {
        let stripe = Arc::new(
            self.catalog
                .get::<Stripe>(&id)
                .await?
                .ok_or(DataError::Vanished)?
                .record,
        );
        self.stripes.lock().put(id, stripe.clone());
        Ok(stripe)
    }
}
