//! Streams a blob to one client.
//!
//! A fast client's bytes are fetched ahead of it, in memory that is spare. A slow one's are read a frame at a time when
//! it asks, and so are anyone's when nothing is spare. So a client that stalls soon holds none of the budget.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use bytes::Bytes;
use futures::Stream;
use reweave_catalog::records::Extent;
use tokio::time::Instant;

use super::{extent, origin::Origin, prefetch::Prefetch, reader::Reader, window::Window};
use crate::error::DataError;

/// The most that is handed over at a time. A connection holds a few of these, outside the budget.
const FRAME_BYTES: usize = 64 << 10;
const MAX_PREFETCHES: usize = 3;

pub(crate) struct Download {
    reader: Arc<Reader>,
    origin: Origin,
    /// The bytes that the client has yet to get. They lie in `prefetches`, then `extents`, then later pages.
    rest: Range<u64>,
    prefetches: VecDeque<Prefetch>,
    extents: VecDeque<Extent>,
    /// Where the pages that have not been looked up start.
    looked_up: u64,
    window: Window,
    last_frame: Option<SentFrame>,
}

struct SentFrame {
    len: usize,
    handed_over: Instant,
}

impl Download {
    pub(crate) fn new(reader: Arc<Reader>, origin: Origin, range: Range<u64>) -> Self {
        Self {
            reader,
            origin,
            looked_up: range.start,
            rest: range,
            prefetches: VecDeque::new(),
            extents: VecDeque::new(),
            window: Window::new(),
            last_frame: None,
        }
    }

    pub(crate) fn into_stream(self) -> impl Stream<Item = Result<Bytes, DataError>> + Send {
        futures::stream::try_unfold(self, async |mut download| {
            let frame = download.next().await?;
            Ok(frame.map(|frame| (frame, download)))
        })
    }

    async fn next(&mut self) -> Result<Option<Bytes>, DataError> {
        if let Some(last) = &self.last_frame {
            self.window.record_frame(last.len, last.handed_over.elapsed());
        }
        while !self.rest.is_empty() {
            self.start_prefetches().await?;
            let stripe = self.next_extent().ok_or(DataError::Vanished)?.stripe;
            match self.read_frame().await {
                Ok(frame) => {
                    self.rest.start += frame.len() as u64;
                    self.last_frame = Some(SentFrame {
                        len: frame.len(),
                        handed_over: Instant::now(),
                    });
                    return Ok(Some(frame));
                }
                // Compaction may have moved the bytes since they were looked up.
                Err(error) => {
                    self.look_up_again().await?;
                    let has_moved = self.next_extent().is_some_and(|extent| extent.stripe != stripe);
                    if !has_moved {
                        return Err(error);
                    }
                }
            }
        }
        Ok(None)
    }

    /// Where the client's next bytes are, if they have been looked up.
    fn next_extent(&self) -> Option<&Extent> {
        match self.prefetches.front() {
            Some(oldest) => Some(&oldest.rest),
            None => self.extents.front(),
        }
    }

    async fn read_frame(&mut self) -> Result<Bytes, DataError> {
        if let Some(oldest) = self.prefetches.front_mut()
            && let Some(frame) = oldest.take(FRAME_BYTES).await?
        {
            self.prefetches.pop_front_if(|oldest| oldest.rest.len == 0);
            return Ok(frame);
        }

        // Whatever was fetched has waited too long.
        for prefetch in self.prefetches.drain(..).rev() {
            self.extents.push_front(prefetch.rest);
        }
        let extent = self.take_extent(FRAME_BYTES).ok_or(DataError::Vanished)?;
        let _share = self.reader.budget.wait_for(extent.len as usize).await?;
        let mut bytes = self.reader.read(extent).await?;
        Ok(bytes.frame(FRAME_BYTES))
    }

    /// Starts what the client's window and the budget allow. The next bytes are then in a prefetch or an extent.
    async fn start_prefetches(&mut self) -> Result<(), DataError> {
        while self.may_prefetch() {
            if self.extents.is_empty() && self.looked_up < self.rest.end {
                self.look_up_page().await?;
            }
            let Some(len) = self.prefetch_bytes() else { break };
            let Some(share) = self.reader.budget.take_spare(len) else {
                break;
            };
            let Some(extent) = self.take_extent(len) else { break };
            let prefetch = Prefetch::start(self.reader.clone(), extent, share);
            self.prefetches.push_back(prefetch);
        }
        Ok(())
    }

    fn may_prefetch(&self) -> bool {
        self.prefetches.is_empty() || (self.prefetches.len() < MAX_PREFETCHES && self.reader.budget.is_half_free())
    }

    /// How much of the next extent is worth a prefetch, if any is.
    fn prefetch_bytes(&self) -> Option<usize> {
        let whole = self.extents.front()?.len as usize;
        let window = self.window.bytes();
        let is_slow = window < 2 * FRAME_BYTES;
        let is_last_frame = self.rest.end - self.rest.start <= FRAME_BYTES as u64;
        if is_slow || is_last_frame {
            return None;
        }

        let ahead: usize = self.prefetches.iter().map(|prefetch| prefetch.rest.len as usize).sum();
        let room = window.saturating_sub(ahead).min(self.reader.budget.spare());
        if whole <= room {
            return Some(whole);
        }
        // While a prefetch is under way, waiting for room is cheaper than cutting the extent.
        if !self.prefetches.is_empty() {
            return None;
        }
        let whole_frames = room - room % FRAME_BYTES;
        (whole_frames > FRAME_BYTES).then_some(whole_frames)
    }

    /// Takes up to `len` bytes off the next extent.
    fn take_extent(&mut self, len: usize) -> Option<Extent> {
        let next = self.extents.pop_front()?;
        if next.len as usize <= len {
            return Some(next);
        }
        self.extents.push_front(extent::skip(next, len));
        Some(Extent {
            len: len as u32,
            ..next
        })
    }

    /// Forgets where the rest of the bytes were, and asks the catalogue.
    async fn look_up_again(&mut self) -> Result<(), DataError> {
        self.prefetches.clear();
        self.extents.clear();
        self.looked_up = self.rest.start;
        self.origin.refresh(&self.reader.catalog).await?;
        self.look_up_page().await
    }

    /// Takes the wanted parts of the extents in the next page.
    async fn look_up_page(&mut self) -> Result<(), DataError> {
        let mut unknown = self.looked_up..self.rest.end;
        let extents = self.origin.next_extents(&self.reader.catalog, &mut unknown).await?;
        self.extents.extend(extents);
        self.looked_up = unknown.start;
        Ok(())
    }
}
