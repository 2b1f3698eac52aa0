//! Streams a blob: its pages give extents, and each extent's cells are fetched at once, a little ahead of the client.

mod cell;

use std::{
    collections::VecDeque,
    num::NonZeroUsize,
    ops::Range,
    sync::{Arc, atomic::AtomicUsize},
};

use bytes::Bytes;
use futures::{Stream, future::try_join_all};
use lru::LruCache;
use parking_lot::Mutex;
use reweave_catalog::{
    Catalog, Span,
    records::{BlobPage, Extent, Stripe},
};
use reweave_types::{BlobId, StripeId};
use reweave_volume::{BLOCK, PAYLOAD};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    DataError, Directory, Peers,
    budget::{Budget, Buffer},
};

const BUDGET_BYTES: usize = 128 << 20;
const READ_AHEAD: usize = 3;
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

struct Download {
    reader: Arc<Reader>,
    blob: BlobId,
    /// The part of the range whose extents have not been looked up.
    rest: Range<u64>,
    /// Where the next bytes for the client start.
    position: u64,
    extents: VecDeque<Extent>,
    fetching: VecDeque<(Extent, AbortOnDropHandle<Result<Buffer, DataError>>)>,
}

impl Download {
    async fn next(&mut self) -> Result<Option<Bytes>, DataError> {
        loop {
            // Reading ahead is for when memory is plentiful: a stalled client holds what was read for it.
            while self.fetching.is_empty() || (self.fetching.len() < READ_AHEAD && self.reader.budget.is_half_free()) {
                if self.extents.is_empty() && !self.rest.is_empty() {
                    self.look_up().await?;
                }
                let Some(extent) = self.extents.pop_front() else { break };
                let task = tokio::spawn(self.reader.clone().extent(extent));
                self.fetching.push_back((extent, AbortOnDropHandle::new(task)));
            }
            let Some((extent, oldest)) = self.fetching.pop_front() else { return Ok(None) };
            match oldest.await.map_err(|_| DataError::Busy)? {
                Ok(buffer) => {
                    self.position += u64::from(extent.len);
                    return Ok(Some(buffer.into()));
                }
                // Compaction may have moved the bytes since they were looked up.
                Err(error) => {
                    (self.rest.start, self.extents, self.fetching) = (self.position, VecDeque::new(), VecDeque::new());
                    self.look_up().await?;
                    if self.extents.front().is_none_or(|now| now.stripe == extent.stripe) {
                        return Err(error);
                    }
                }
            }
        }
    }

    /// Takes the wanted parts of the extents in the page where `rest` starts.
    async fn look_up(&mut self) -> Result<(), DataError> {
        let later = Span::under::<BlobPage>(&self.blob).after::<BlobPage>(&(self.blob, self.rest.start)).narrow();
        let page = self.reader.catalog.page::<BlobPage>(&later, 1).await?.pop().ok_or(DataError::Vanished)?;
        let mut start = page
            .key
            .1
            .checked_sub(page.bytes())
            .filter(|&start| start <= self.rest.start)
            .ok_or(DataError::Vanished)?;
        for extent in &page.extents {
            let wanted = self.rest.start.max(start)..self.rest.end.min(start + u64::from(extent.len));
            if !wanted.is_empty() {
                let offset = extent.offset.saturating_add((wanted.start - start) as u32);
                self.extents.push_back(Extent { offset, len: (wanted.end - wanted.start) as u32, ..*extent });
            }
            start += u64::from(extent.len);
        }
        self.rest.start = page.key.1;
        Ok(())
    }
}

impl Reader {
    pub(crate) fn new(name: &str, catalog: Catalog, directory: Arc<Directory>, peers: Peers) -> Self {
        let (budget, stripes) = (Budget::new(BUDGET_BYTES), Mutex::new(LruCache::new(CACHED_STRIPES)));
        Self { name: name.into(), catalog, directory, peers, budget, stripes, turn: AtomicUsize::new(0) }
    }

    pub(crate) fn stream(
        self: Arc<Self>,
        blob: BlobId,
        range: Range<u64>,
    ) -> impl Stream<Item = Result<Bytes, DataError>> + Send {
        let download = Download {
            reader: self,
            blob,
            position: range.start,
            rest: range,
            extents: VecDeque::new(),
            fetching: VecDeque::new(),
        };
        futures::stream::try_unfold(download, async |mut download| {
            Ok(download.next().await?.map(|bytes| (bytes, download)))
        })
    }

    pub(crate) async fn extent(self: Arc<Self>, extent: Extent) -> Result<Buffer, DataError> {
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

        let mut buffer = self.budget.buffer(len).await?;
        // Blocks are counted along the row here: all of its first cell, then its second, and so on.
        let blocks = offset / PAYLOAD..(offset + len).div_ceil(PAYLOAD);
        let cells = (blocks.start / height..blocks.end.div_ceil(height)).map(|cell| {
            let block =
                |along: usize| extent.row + (along.clamp(cell * height, (cell + 1) * height) - cell * height) as u32;
            self.cell(extent.stripe, stripe.clone(), cell, block(blocks.start)..block(blocks.end))
        });
        let mut skip = offset % PAYLOAD;
        for block in try_join_all(cells).await?.iter().flat_map(|cell| cell.chunks(BLOCK)) {
            let payload = &block[std::mem::take(&mut skip)..PAYLOAD];
            buffer.bytes.extend_from_slice(&payload[..payload.len().min(len - buffer.bytes.len())]);
        }
        Ok(buffer)
    }

    /// Reads the record, and caches it.
    async fn stripe(&self, id: StripeId) -> Result<Arc<Stripe>, DataError> {
        let stripe = Arc::new(self.catalog.get::<Stripe>(&id).await?.ok_or(DataError::Vanished)?.record);
        self.stripes.lock().put(id, stripe.clone());
        Ok(stripe)
    }
}
