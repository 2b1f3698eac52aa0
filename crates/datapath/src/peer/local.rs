//! This node: its volumes, and the requests that need nothing else.

use std::{collections::BTreeMap, ops::Range, sync::Arc, time::Duration};

use futures::future::join_all;
use parking_lot::RwLock;
use reweave_catalog::{Catalog, records::Format};
use reweave_gf::Kernel;
use reweave_types::{ChunkId, VolumeId, random};
use reweave_volume::{BLOCK, ChunkError, ChunkReader, ChunkSpec, ChunkWriter, Digest, Inspection, Purpose, Volume};
use tokio::{
    sync::Mutex,
    time::{Instant, timeout},
};

use super::{
    checkup::Checkup,
    client::Peers,
    disk::{DiskCalls, Work},
    fault::Fault,
    priority::Priority,
    request::{NodeStatus, PAGE, Program, VolumeStatus},
    wire::MAX_BLOCKS,
};

/// Under the caller's timeout, so that one hanging disk does not make its whole node look dead.
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
const BLOCKS_PER_READ: u32 = 256;

/// Clones share the volumes.
#[derive(Clone)]
pub(crate) struct LocalNode {
    pub(crate) name: Arc<str>,
    pub(crate) catalog: Option<Catalog>,
    pub(crate) peers: Peers,
    pub(crate) priority: Priority,
    pub(crate) fingerprints: Arc<[u64]>,
    volumes: Arc<RwLock<BTreeMap<VolumeId, Attached>>>,
}

#[derive(Clone)]
struct Attached {
    volume: Volume,
    attachment: u64,
    calls: Arc<DiskCalls>,
    /// When the last touch began. It is held during one.
    touched: Arc<Mutex<Option<Instant>>>,
    /// The newest fence. It is held during a delete.
    fence: Arc<Mutex<u64>>,
    /// The same for the files of the archive.
    archive_fence: Arc<Mutex<u64>>,
}

impl Attached {
    /// `None` if the volume does not work.
    async fn probe(self) -> Option<VolumeStatus> {
        let Ok(Ok(space)) = timeout(PROBE_TIMEOUT, self.volume.probe()).await else {
            return None;
        };
        Some(VolumeStatus {
            id: self.volume.id(),
            space,
            attachment: self.attachment,
        })
    }
}

impl LocalNode {
    pub(crate) fn new(name: &str, peers: Peers) -> Self {
        Self {
            name: name.into(),
            catalog: None,
            peers,
            priority: Priority::default(),
            fingerprints: Arc::default(),
            volumes: Arc::default(),
        }
    }

    pub(crate) async fn check_destination(&self) -> Result<(), Fault> {
        let Some(movable) = self.catalog.as_ref().and_then(Catalog::as_movable) else {
            return Err(Fault::Refused("its catalogue cannot move".into()));
        };
        let checked = movable.check_destination().await;
        checked.map_err(|error| Fault::Refused(error.to_string()))
    }

    pub(crate) fn program(&self) -> Program {
        Program {
            name: self.name.to_string(),
            format: Format::NEWEST as u8,
            fingerprints: self.fingerprints.to_vec(),
        }
    }

    pub(crate) fn attach(&self, volume: Volume) {
        let attached = Attached {
            calls: Arc::new(DiskCalls::new(&self.peers, volume.id())),
            touched: Arc::default(),
            volume,
            attachment: random(),
            fence: Arc::new(Mutex::new(random())),
            archive_fence: Arc::new(Mutex::new(random())),
        };
        self.volumes.write().insert(attached.volume.id(), attached);
    }

    fn attached(&self, id: VolumeId) -> Result<Attached, Fault> {
        let attached = self.volumes.read().get(&id).cloned();
        attached.ok_or_else(|| Fault::Storage {
            volume: id,
            chunk: None,
            error: ChunkError::Disk(format!("it is not attached to node {}", self.name)),
        })
    }

    pub(crate) fn volume(&self, id: VolumeId) -> Result<Volume, Fault> {
        Ok(self.attached(id)?.volume)
    }

    pub(crate) fn disk_calls(&self, id: VolumeId) -> Result<Arc<DiskCalls>, Fault> {
        Ok(self.attached(id)?.calls)
    }

    pub(super) fn archive_fence(&self, id: VolumeId) -> Result<Arc<Mutex<u64>>, Fault> {
        Ok(self.attached(id)?.archive_fence)
    }

    pub(crate) async fn status(&self) -> NodeStatus {
        let attached: Vec<_> = self.volumes.read().values().cloned().collect();
        let probed = join_all(attached.into_iter().map(Attached::probe)).await;
        NodeStatus {
            name: self.name.to_string(),
            kernel: Kernel::best().name().into(),
            volumes: probed.into_iter().flatten().collect(),
        }
    }

    pub(crate) async fn checkup(&self) -> Checkup {
        let began = Instant::now();
        let status = self.status().await;
        let slow = self.peers.latencies().accused().into_iter();
        Checkup {
            status,
            reads: self.volumes.read().values().map(|one| one.calls.reads()).collect(),
            slow: slow.map(|slow| (slow.peer, slow.volume)).collect(),
            disk_micros: began.elapsed().as_micros() as u32,
            round_trip: Duration::ZERO,
        }
    }

    /// Callers that wait together share one, since every gateway probes a slow disk. Only its time is of interest.
    pub(crate) async fn touch(&self, volume: VolumeId) -> Result<(), Fault> {
        let attached = self.attached(volume)?;
        let asked = Instant::now();
        let touch = async {
            let mut last_began = attached.touched.lock().await;
            if *last_began < Some(asked) {
                *last_began = Some(Instant::now());
                let _ = attached.calls.write(Work::ForClient, attached.volume.touch()).await;
            }
        };
        let _ = timeout(PROBE_TIMEOUT, touch).await;
        Ok(())
    }

    pub(crate) async fn create(
        &self,
        volume: VolumeId,
        chunk: ChunkSpec,
        purpose: Purpose,
    ) -> Result<ChunkWriter, Fault> {
        let created = self.volume(volume)?.create(chunk, purpose).await;
        created.map_err(Fault::storage(volume, chunk.id))
    }

    pub(crate) async fn open(&self, volume: VolumeId, chunk: ChunkSpec) -> Result<ChunkReader, Fault> {
        let opened = self.volume(volume)?.read(chunk).await;
        opened.map_err(Fault::storage(volume, chunk.id))
    }

    pub(crate) async fn list(&self, volume: VolumeId, after: Option<ChunkId>) -> Result<Vec<ChunkId>, Fault> {
        let listed = self.volume(volume)?.list(after, PAGE).await;
        listed.map_err(|error| Fault::Storage {
            volume,
            chunk: None,
            error,
        })
    }

    pub(crate) async fn check(
        &self,
        volume: VolumeId,
        chunks: Vec<(ChunkSpec, u32)>,
    ) -> Result<Vec<Result<(), ChunkError>>, Fault> {
        let volume = self.volume(volume)?;
        let mut results = Vec::new();
        for (chunk, blocks) in chunks.into_iter().take(PAGE) {
            results.push(volume.check(chunk, blocks).await);
        }
        Ok(results)
    }

    pub(crate) async fn sizes(
        &self,
        volume: VolumeId,
        chunks: Vec<ChunkId>,
    ) -> Result<Vec<Result<u64, ChunkError>>, Fault> {
        let volume = self.volume(volume)?;
        let mut sizes = Vec::new();
        for chunk in chunks.into_iter().take(PAGE) {
            sizes.push(volume.used_bytes(chunk).await);
        }
        Ok(sizes)
    }

    pub(crate) async fn digest(&self, volume: VolumeId, chunk: ChunkSpec, blocks: Range<u32>) -> Result<Digest, Fault> {
        check_span(&blocks)?;
        let failed = Fault::storage(volume, chunk.id);
        let volume = self.volume(volume)?;
        // Reading blocks does not look at the header.
        volume.check(chunk, 0).await.map_err(failed)?;
        let reader = volume.read(chunk).await.map_err(failed)?;

        let mut total = Digest::default();
        let mut buffer = Vec::new();
        for part in 0..chunk.symbols {
            for first in blocks.clone().step_by(BLOCKS_PER_READ as usize) {
                let count = BLOCKS_PER_READ.min(blocks.end - first);
                buffer.resize(count as usize * BLOCK, 0);
                let (filled, digest) = reader.read(part, first, buffer).await.map_err(failed)?;
                buffer = filled;
                total += digest;
            }
        }
        Ok(total)
    }

    pub(crate) async fn inspect(
        &self,
        volume: VolumeId,
        chunk: ChunkSpec,
        blocks: Range<u32>,
        is_data: bool,
    ) -> Result<Inspection, Fault> {
        check_span(&blocks)?;
        let attached = self.attached(volume)?;
        let mut found = Inspection::default();
        let mut first = blocks.start;
        // A run at a time, so that clients' calls get in between. With no blocks, it still checks the header.
        loop {
            let end = blocks.end.min(first.saturating_add(BLOCKS_PER_READ));
            let inspect = attached.volume.inspect(chunk, first..end, is_data);
            let run = attached.calls.read(Work::Background, inspect).await;
            found.add(run.map_err(Fault::storage(volume, chunk.id))?);
            if end >= blocks.end {
                return Ok(found);
            }
            first = end;
        }
    }

    pub(crate) async fn sync_name(&self, volume: VolumeId, chunk: ChunkId) -> Result<(), Fault> {
        let synced = self.volume(volume)?.sync_name(chunk).await;
        synced.map_err(Fault::storage(volume, chunk))
    }

    /// Waits for a delete that is under way, but not for one that has timed out on a hanging disk.
    pub(crate) async fn raise_fence(&self, volume: VolumeId) -> Result<u64, Fault> {
        let fence = random();
        *self.attached(volume)?.fence.lock().await = fence;
        Ok(fence)
    }

    pub(crate) async fn delete(&self, volume: VolumeId, chunk: ChunkId, fence: Option<u64>) -> Result<(), Fault> {
        let attached = self.attached(volume)?;
        let newest = attached.fence.lock().await;
        if fence.is_some_and(|fence| fence != *newest) {
            return Err(Fault::Refused("a newer fence has been raised".into()));
        }
        let deleted = attached.volume.delete(chunk).await;
        deleted.map_err(Fault::storage(volume, chunk))
    }
}

/// A read goes on after its caller has hung up, so it must not be long. Callers ask for a long chunk in several calls.
fn check_span(blocks: &Range<u32>) -> Result<(), Fault> {
    if blocks.len() > MAX_BLOCKS {
        return Err(Fault::Refused(format!("one call may read at most {MAX_BLOCKS} blocks")));
    }
    Ok(())
}
