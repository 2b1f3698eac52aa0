use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::DataError;

const PATIENCE: Duration = Duration::from_secs(30);

/// Bounds the memory that all uploads, or all downloads, hold together.
pub(crate) struct Budget {
    free: Arc<Semaphore>,
    total: usize,
}

/// A buffer that returns its share of the budget when it is dropped.
pub(crate) struct Buffer {
    pub(crate) bytes: Vec<u8>,
    _share: OwnedSemaphorePermit,
}

impl Budget {
    pub(crate) fn new(total: usize) -> Self {
        Self { free: Arc::new(Semaphore::new(total)), total }
    }

    pub(crate) fn is_half_free(&self) -> bool {
        self.free.available_permits() > self.total / 2
    }

    /// An empty buffer with room for `len` bytes.
    pub(crate) async fn buffer(&self, len: usize) -> Result<Buffer, DataError> {
        // The floor also bounds the number of buffers.
        let share = self.free.clone().acquire_many_owned(len.clamp(4096, self.total) as u32);
        let share = tokio::time::timeout(PATIENCE, share).await.ok().and_then(Result::ok).ok_or(DataError::Busy)?;
        Ok(Buffer { bytes: Vec::with_capacity(len), _share: share })
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl From<Buffer> for Bytes {
    fn from(buffer: Buffer) -> Self {
        Bytes::from_owner(buffer)
    }
}
