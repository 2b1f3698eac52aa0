//! A volume's directory: bounded calls to its disk, and whether that disk still holds the volume.

use std::{io, sync::Arc, time::Duration};

use reweave_types::StripeId;
use tokio::sync::Semaphore;

use crate::{
    disk::{Disk, blocking},
    error::ChunkError,
    identity::Identity,
    paths,
    space::Space,
};

/// A disk that hangs keeps at most this many threads, and its callers wait at most this long.
const MAX_CALLS: usize = 32;
const CALL_TIMEOUT: Duration = Duration::from_secs(60);

/// Clones share the bound on calls. The methods that use the disk block, so they belong inside [`VolumeDir::run`].
#[derive(Clone)]
pub(crate) struct VolumeDir {
    pub(crate) identity: Identity,
    disk: Arc<dyn Disk>,
    calls: Arc<Semaphore>,
}

impl VolumeDir {
    pub(crate) fn new(identity: Identity, disk: Arc<dyn Disk>) -> Self {
        Self {
            identity,
            disk,
            calls: Arc::new(Semaphore::new(MAX_CALLS)),
        }
    }

    pub(crate) fn disk(&self) -> &dyn Disk {
        &*self.disk
    }

    /// Does `work` where it may block. Work that has started goes on after a timeout, and keeps its permit.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&VolumeDir) -> Result<T, ChunkError> + Send + 'static,
    ) -> Result<T, ChunkError> {
        let dir = self.clone();
        let call = async {
            let permit = self.calls.clone().acquire_owned().await;
            blocking(self.disk(), move || {
                let result = work(&dir);
                drop(permit);
                result
            })
            .await
        };
        match tokio::time::timeout(CALL_TIMEOUT, call).await {
            Ok(Ok(result)) => result,
            Ok(Err(error)) => Err(ChunkError::Disk(error.to_string())),
            Err(_) => Err(ChunkError::Disk(format!("no answer in {CALL_TIMEOUT:?}"))),
        }
    }

    /// The disk's space, if the directory still is this volume.
    pub(crate) fn space(&self) -> Result<Space, ChunkError> {
        match Identity::read(self.disk()) {
            Ok(found) if found == Some(self.identity) => Ok(self.disk.space()?),
            Ok(_) => Err(ChunkError::Disk("the directory no longer holds this volume".into())),
            Err(error) => Err(ChunkError::Disk(error.to_string())),
        }
    }

    /// Fails if the disk does not answer, or no longer holds this volume.
    pub(crate) fn check_present(&self) -> Result<(), ChunkError> {
        self.space().map(drop)
    }

    /// The volume's own failure, if it has one, or else `error`. A file is only missing if the volume is there: an
    /// unmounted disk has not lost its chunks.
    pub(crate) fn root_cause(&self, error: ChunkError) -> ChunkError {
        match self.check_present() {
            Ok(()) => error,
            Err(of_volume) => of_volume,
        }
    }

    /// Makes the names of the stripe's files durable, and the name of their directory, which may be new.
    pub(crate) fn sync_names(&self, stripe: StripeId) -> io::Result<()> {
        self.disk.sync_dir(&paths::shard(stripe))?;
        self.disk.sync_dir(paths::CHUNKS)
    }
}
