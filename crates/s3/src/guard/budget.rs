//! Bounds the memory that XML bodies take.

use std::sync::Arc;

use parking_lot::Mutex;
use s3s::{S3Result, s3_error};
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::socket::MAX_WAIT;

/// Bytes of XML bodies as they were sent.
pub(super) static RAW: Semaphore = Semaphore::const_new(32 << 20);
/// Bytes of what s3s makes of them. Only a body that has all arrived takes these, so a slow client holds none.
pub(super) static PARSED: Semaphore = Semaphore::const_new(64 << 20);
/// So little is bounded by the connections.
pub(super) const SMALL_BYTES: u64 = 65 << 10;

/// One request's parts of [`RAW`] and [`PARSED`].
#[derive(Clone, Default)]
pub(super) struct Reservation(Arc<Mutex<Vec<SemaphorePermit<'static>>>>);

impl Reservation {
    pub(super) async fn add(self, budget: &'static Semaphore, bytes: u64) -> S3Result<()> {
        if bytes <= SMALL_BYTES {
            return Ok(());
        }
        let permit = tokio::time::timeout(MAX_WAIT / 2, budget.acquire_many(bytes as u32)).await;
        let permit = permit.map_err(|_| s3_error!(SlowDown, "Too many large XML bodies are in progress."))?;
        self.0.lock().extend(permit);
        Ok(())
    }
}
