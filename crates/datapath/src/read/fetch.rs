//! Bytes that are read ahead of a client, and let go if it does not come for them.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use parking_lot::Mutex;
use reweave_catalog::records::Extent;
use tokio::sync::oneshot;
use tokio_util::task::AbortOnDropHandle;

use super::{Blocks, Reader};
use crate::{DataError, budget::Share};

/// How long bytes that have arrived wait for their client.
const KEEP: Duration = Duration::from_secs(2);

pub(super) struct Fetch {
    /// What the client has not taken.
    pub(super) rest: Extent,
    /// Until the outcome is known.
    arrival: Option<oneshot::Receiver<Result<(), DataError>>>,
    held: Arc<Mutex<Option<(Blocks, Share)>>>,
    _task: AbortOnDropHandle<()>,
}

impl Fetch {
    pub(super) fn start(reader: Arc<Reader>, extent: Extent, share: Share) -> Self {
        let (report, arrival) = oneshot::channel();
        let held = Arc::new(Mutex::new(None));
        // Weak, so that the share returns as soon as the client has taken everything.
        let slot = Arc::downgrade(&held);
        let task = tokio::spawn(async move {
            let fill = |content| {
                if let Some(held) = slot.upgrade() {
                    *held.lock() = content;
                }
            };
            let outcome = reader.blocks(extent).await.map(|blocks| fill(Some((blocks, share))));
            let _ = report.send(outcome);
            tokio::time::sleep(KEEP).await;
            fill(None);
        });
        Self {
            rest: extent,
            arrival: Some(arrival),
            held,
            _task: AbortOnDropHandle::new(task),
        }
    }

    /// A copy of up to `len` more bytes, which pins nothing else. `None` if they have been let go.
    pub(super) async fn take(&mut self, len: usize) -> Result<Option<Bytes>, DataError> {
        if let Some(arrival) = self.arrival.take() {
            arrival.await.map_err(|_| DataError::Busy)??;
        }
        let mut held = self.held.lock();
        let Some((blocks, _)) = &mut *held else { return Ok(None) };
        let frame = blocks.frame(len);
        self.rest = super::download::after(self.rest, frame.len());
        Ok(Some(frame))
    }
}
