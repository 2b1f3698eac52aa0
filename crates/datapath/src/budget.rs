//! Bounds the memory that all uploads, or all downloads, hold together.
//!
//! There are two ways to a share. One waits its turn, and is for bytes that only nodes and disks can hold up. The
//! other takes what is spare, and is for bytes that a client can hold up. It never touches the reserve, so however
//! slow the clients are, whoever waits is waiting for the cluster alone.

use std::{sync::Arc, time::Duration};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::error::DataError;

const WAIT_TIMEOUT: Duration = Duration::from_secs(30);
const RESERVE_BYTES: usize = 16 << 20;
/// Each taker gets at most this fraction of what is spare, so that many takers end up with equal shares.
const SPARE_DIVISOR: usize = 8;

pub(crate) struct Budget {
    free: Arc<Semaphore>,
    total: usize,
}

/// Bytes of a budget, which return to it when this is dropped.
pub(crate) type Share = OwnedSemaphorePermit;

/// Bytes, and the share that pays for them.
pub(crate) struct Buffer {
    pub(crate) bytes: Vec<u8>,
    _share: Share,
}

impl Budget {
    pub(crate) fn new(total: usize) -> Self {
        Self {
            free: Arc::new(Semaphore::new(total)),
            total,
        }
    }

    pub(crate) fn is_half_free(&self) -> bool {
        self.free.available_permits() > self.total / 2
    }

    /// The most that one taker should ask [`Budget::take_spare`] for.
    pub(crate) fn spare(&self) -> usize {
        self.free.available_permits().saturating_sub(RESERVE_BYTES) / SPARE_DIVISOR
    }

    pub(crate) fn take_spare(&self, len: usize) -> Option<Share> {
        if self.free.available_permits() < RESERVE_BYTES + len {
            return None;
        }
        self.free.clone().try_acquire_many_owned(len as u32).ok()
    }

    pub(crate) async fn wait_for(&self, len: usize) -> Result<Share, DataError> {
        // The floor also bounds the number of shares.
        let share = self.free.clone().acquire_many_owned(len.clamp(4096, self.total) as u32);
        match tokio::time::timeout(WAIT_TIMEOUT, share).await {
            Ok(Ok(share)) => Ok(share),
            _ => Err(DataError::Busy),
        }
    }

    /// An empty buffer with room for `len` bytes.
    pub(crate) async fn buffer(&self, len: usize) -> Result<Buffer, DataError> {
        let share = self.wait_for(len).await?;
        Ok(Buffer::new(Vec::with_capacity(len), share))
    }
}

impl Buffer {
    pub(crate) fn new(bytes: Vec<u8>, share: Share) -> Self {
        Self { bytes, _share: share }
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn takers_of_what_is_spare_never_make_anyone_wait() {
        let budget = Budget::new(96 << 20);
        let held: Vec<Share> = std::iter::from_fn(|| budget.take_spare(1 << 20)).collect();
        assert_eq!(held.len(), 80);
        assert_eq!(budget.spare(), 0);
        assert!(matches!(budget.wait_for(RESERVE_BYTES).now_or_never(), Some(Ok(_))));
    }
}
