//! Streams a blob to one client.
//!
//! A fast client's bytes are fetched ahead of it, in memory that is spare. A slow one's are read a frame at a time when
//! it asks, and so are anyone's when nothing is spare. So a client that stalls soon holds none of the budget.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use bytes::Bytes;
use reweave_catalog::{
    Span,
    records::{BlobPage, Extent},
};
use reweave_types::BlobId;
use tokio::time::Instant;

use super::{Reader, fetch::Fetch, pace::Pace};
use crate::DataError;

/// The most that is handed over at a time. A connection holds a few of these, outside the budget.
const FRAME_BYTES: usize = 64 << 10;
const MAX_FETCHES: usize = 3;

pub(super) struct Download {
    reader: Arc<Reader>,
    blob: BlobId,
    /// The bytes that the client has yet to get. They lie in `fetches`, then `extents`, then later pages.
    rest: Range<u64>,
    fetches: VecDeque<Fetch>,
    extents: VecDeque<Extent>,
    /// Where the pages that have not been looked up start.
    looked_up: u64,
    pace: Pace,
    /// The length of the last frame, and when it was handed over.
    last_frame: Option<(usize, Instant)>,
}

/// The extent without its first `len` bytes.
pub(super) fn after(extent: Extent, len: usize) -> Extent {
    Extent {
        offset: extent.offset.saturating_add(len as u32),
        len: extent.len - len as u32,
        ..extent
    }
}

impl Download {
    pub(super) fn new(reader: Arc<Reader>, blob: BlobId, range: Range<u64>) -> Self {
        Self {
            reader,
            blob,
            looked_up: range.start,
            rest: range,
            fetches: VecDeque::new(),
            extents: VecDeque::new(),
            pace: Pace::new(),
            last_frame: None,
        }
    }

    pub(super) async fn next(&mut self) -> Result<Option<Bytes>, DataError> {
        if let Some((len, handed)) = self.last_frame {
            self.pace.took(len, handed.elapsed());
        }
        while !self.rest.is_empty() {
            self.fetch_ahead().await?;
            let next = self.fetches.front().map(|fetch| &fetch.rest).or(self.extents.front());
            let stripe = next.ok_or(DataError::Vanished)?.stripe;
            match self.frame().await {
                Ok(frame) => {
                    self.rest.start += frame.len() as u64;
                    self.last_frame = Some((frame.len(), Instant::now()));
                    return Ok(Some(frame));
                }
                // Compaction may have moved the bytes since they were looked up.
                Err(error) => {
                    self.fetches.clear();
                    self.extents.clear();
                    self.looked_up = self.rest.start;
                    self.look_up().await?;
                    if self.extents.front().is_none_or(|now| now.stripe == stripe) {
                        return Err(error);
                    }
                }
            }
        }
        Ok(None)
    }

    async fn frame(&mut self) -> Result<Bytes, DataError> {
        if let Some(oldest) = self.fetches.front_mut()
            && let Some(frame) = oldest.take(FRAME_BYTES).await?
        {
            self.fetches.pop_front_if(|fetch| fetch.rest.len == 0);
            return Ok(frame);
        }
        // Whatever was fetched has waited too long.
        for fetch in self.fetches.drain(..).rev() {
            self.extents.push_front(fetch.rest);
        }
        let extent = self.cut(FRAME_BYTES).ok_or(DataError::Vanished)?;
        let _share = self.reader.budget.wait_for(extent.len as usize).await?;
        Ok(self.reader.blocks(extent).await?.frame(FRAME_BYTES))
    }

    /// Starts what fetches the client's pace and the budget allow. The next bytes are then in a fetch or an extent.
    async fn fetch_ahead(&mut self) -> Result<(), DataError> {
        while self.fetches.is_empty() || (self.fetches.len() < MAX_FETCHES && self.reader.budget.is_half_free()) {
            if self.extents.is_empty() && self.looked_up < self.rest.end {
                self.look_up().await?;
            }
            let Some(len) = self.fetch_bytes() else { break };
            let Some(share) = self.reader.budget.take_spare(len) else {
                break;
            };
            let Some(extent) = self.cut(len) else { break };
            self.fetches.push_back(Fetch::start(self.reader.clone(), extent, share));
        }
        Ok(())
    }

    /// How much of the next extent is worth a fetch, if any is.
    fn fetch_bytes(&self) -> Option<usize> {
        let whole = self.extents.front()?.len as usize;
        let window = self.pace.window_bytes();
        if window < 2 * FRAME_BYTES || self.rest.end - self.rest.start <= FRAME_BYTES as u64 {
            return None;
        }
        let ahead: usize = self.fetches.iter().map(|fetch| fetch.rest.len as usize).sum();
        let room = window.saturating_sub(ahead).min(self.reader.budget.spare());
        if whole <= room {
            return Some(whole);
        }
        // While a fetch is under way, waiting for room is cheaper than cutting the extent.
        Some(room - room % FRAME_BYTES).filter(|&len| len > FRAME_BYTES && self.fetches.is_empty())
    }

    /// Takes up to `len` bytes off the next extent.
    fn cut(&mut self, len: usize) -> Option<Extent> {
        let next = self.extents.pop_front()?;
        if next.len as usize <= len {
            return Some(next);
        }
        self.extents.push_front(after(next, len));
        Some(Extent {
            len: len as u32,
            ..next
        })
    }

    /// Takes the wanted parts of the extents in the next page.
    async fn look_up(&mut self) -> Result<(), DataError> {
        let later = Span::under::<BlobPage>(&self.blob)
            .after::<BlobPage>(&(self.blob, self.looked_up))
            .narrow();
        let page = self
            .reader
            .catalog
            .page::<BlobPage>(&later, 1)
            .await?
            .pop()
            .ok_or(DataError::Vanished)?;
        let start = page
            .key
            .1
            .checked_sub(page.bytes())
            .filter(|&start| start <= self.looked_up);
        let mut start = start.ok_or(DataError::Vanished)?;
        for extent in &page.extents {
            let wanted = self.looked_up.max(start)..self.rest.end.min(start + u64::from(extent.len));
            if !wanted.is_empty() {
                let offset = extent.offset.saturating_add((wanted.start - start) as u32);
                self.extents.push_back(Extent {
                    offset,
                    len: (wanted.end - wanted.start) as u32,
                    ..*extent
                });
            }
            start += u64::from(extent.len);
        }
        self.looked_up = page.key.1;
        Ok(())
    }
}
