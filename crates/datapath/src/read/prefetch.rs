//! Bytes that are read ahead of a client, and let go if it does not come for them.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;
use reweave_catalog::records::Extent;
use tokio::sync::oneshot;
use tokio_util::task::AbortOnDropHandle;

use super::{
    extent::{self, ExtentBytes},
    reader::Reader,
};
use crate::{budget::Share, error::DataError};

/// How long bytes that have arrived wait for their client.
const KEEP: Duration = Duration::from_secs(2);

pub(super) struct Prefetch {
    /// What the client has not taken.
    pub(super) rest: Extent,
    /// Until the outcome is known.
    arrival: Option<oneshot::Receiver<Result<(), DataError>>>,
    slot: Arc<Slot>,
    _task: AbortOnDropHandle<()>,
}

/// Empty before the bytes arrive, and after they have been let go.
type Slot = Mutex<Option<Fetched>>;

struct Fetched {
    bytes: ExtentBytes,
    _share: Share,
}

impl Prefetch {
    pub(super) fn start(reader: Arc<Reader>, extent: Extent, share: Share) -> Self {
        let (report, arrival) = oneshot::channel();
        let slot = Arc::new(Mutex::new(None));
        // Weak, so that the share returns as soon as the client has taken everything.
        let weak_slot = Arc::downgrade(&slot);
        let task = tokio::spawn(async move {
            let outcome = fetch(&reader, extent, share, &weak_slot).await;
            let _ = report.send(outcome);
            tokio::time::sleep(KEEP).await;
            set(&weak_slot, None);
        });
        Self {
            rest: extent,
            arrival: Some(arrival),
            slot,
            _task: AbortOnDropHandle::new(task),
        }
    }

    /// A copy of up to `len` more bytes, which pins nothing else. `None` if they have been let go.
    pub(super) async fn take(&mut self, len: usize) -> Result<Option<Bytes>, DataError> {
        if let Some(arrival) = self.arrival.take() {
            arrival.await.map_err(|_| DataError::Busy)??;
        }
        let mut slot = self.slot.lock();
        let Some(fetched) = &mut *slot else { return Ok(None) };
        let frame = fetched.bytes.frame(len);
        self.rest = extent::skip(self.rest, frame.len());
        Ok(Some(frame))
    }
}

async fn fetch(reader: &Reader, extent: Extent, share: Share, slot: &Weak<Slot>) -> Result<(), DataError> {
    let bytes = reader.read(extent).await?;
    set(slot, Some(Fetched { bytes, _share: share }));
    Ok(())
}

fn set(slot: &Weak<Slot>, content: Option<Fetched>) {
    if let Some(slot) = slot.upgrade() {
        *slot.lock() = content;
    }
}
