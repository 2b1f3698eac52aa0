use std::{sync::Arc, time::Duration};

use reweave_types::{ChunkId, ClusterId, CopyId, StripeId, VolumeId};
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

use crate::{BLOCK, ChunkError, ChunkReader, ChunkSpec, ChunkWriter, Disk, Identity, OpenError, Space};

pub(crate) const CHUNKS: &str = "chunks";
const DRAFTS: &str = "drafts";
/// A directory holds the chunks of 4096 consecutive stripes.
const SHARD_BITS: u32 = 12;

/// A disk that hangs keeps at most this many threads, and its callers wait at most this long.
const MAX_CALLS: usize = 32;
const PATIENCE: Duration = Duration::from_secs(60);

/// Why a chunk is being written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Purpose {
    /// For new data. It may be read while it grows, and leaves the reserve alone.
    Upload,
    /// For data that the cluster already holds. It may use the reserve.
    Reclaim,
    /// As another copy of a chunk. It may use the reserve, and appears only once it is whole.
    Rebuild,
}

impl Space {
    fn reserve_bytes(&self) -> u64 {
        (self.capacity_bytes / 50).min(16 << 30)
    }

    /// Whether uploads are about to run out of room.
    pub fn is_tight(&self) -> bool {
        self.free_bytes < 2 * self.reserve_bytes()
    }

    /// Whether a chunk of `bytes` may be started. Uploads leave 2% of a disk, at most 16 GiB, for repair and compaction.
    pub fn admits(&self, purpose: Purpose, bytes: u64) -> bool {
        let (reserve, files) = match purpose {
            Purpose::Upload => (self.reserve_bytes().max(bytes), 64),
            Purpose::Reclaim | Purpose::Rebuild => (0, 2),
        };
        self.free_bytes >= bytes.saturating_add(reserve) && self.free_files >= files
    }
}

/// An open volume. Clones share it.
#[derive(Clone)]
pub struct Volume {
    identity: Identity,
    disk: Arc<dyn Disk>,
    calls: Arc<Semaphore>,
}

pub(crate) fn shard(stripe: StripeId) -> String {
    format!("{CHUNKS}/{:013x}", stripe.0 >> SHARD_BITS)
}

fn file_name(id: ChunkId) -> String {
    format!("{:016x}-{:02}-{}.chunk", id.stripe.0, id.index, id.copy)
}

pub(crate) fn path(id: ChunkId) -> String {
    format!("{}/{}", shard(id.stripe), file_name(id))
}

fn parse_name(name: &str) -> Option<ChunkId> {
    let mut parts = name.strip_suffix(".chunk")?.split('-');
    let stripe = StripeId(u64::from_str_radix(parts.next()?, 16).ok()?);
    let id = ChunkId { stripe, index: parts.next()?.parse().ok()?, copy: parts.next()?.parse::<CopyId>().ok()? };
    (file_name(id) == name).then_some(id)
}

impl Volume {
    /// Opens the volume on `disk`, or makes a new one there if it is blank. This blocks.
    pub fn open(disk: Arc<dyn Disk>, cluster: ClusterId) -> Result<Self, OpenError> {
        let identity = match Identity::read(&*disk)? {
            Some(identity) if identity.cluster == cluster => identity,
            Some(identity) => return Err(OpenError::Foreign(identity.cluster)),
            None => {
                let identity = Identity { cluster, volume: VolumeId::random() };
                identity.write(&*disk)?;
                identity
            }
        };
        // A full or read-only disk must still open and serve reads. Writes will report its trouble.
        let _ = [CHUNKS, DRAFTS].iter().try_for_each(|dir| disk.make_dir(dir)).and_then(|()| disk.sync_dir(""));
        for name in disk.list(DRAFTS).unwrap_or_default() {
            let _ = disk.remove(&format!("{DRAFTS}/{name}"));
        }
        Ok(Self { identity, disk, calls: Arc::new(Semaphore::new(MAX_CALLS)) })
    }

    pub fn id(&self) -> VolumeId {
        self.identity.volume
    }

    pub fn cluster(&self) -> ClusterId {
        self.identity.cluster
    }

    pub(crate) fn disk(&self) -> &dyn Disk {
        &*self.disk
    }

    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Volume) -> Result<T, ChunkError> + Send + 'static,
    ) -> Result<T, ChunkError> {
        let volume = self.clone();
        let call = async {
            let turn = self.calls.clone().acquire_owned().await;
            crate::blocking(self.disk(), move || (work(&volume), drop(turn)).0).await
        };
        match tokio::time::timeout(PATIENCE, call).await {
            Ok(Ok(result)) => result,
            Ok(Err(error)) => Err(ChunkError::Disk(error.to_string())),
            Err(_) => Err(ChunkError::Disk(format!("no answer in {PATIENCE:?}"))),
        }
    }

    /// The free space, if the directory still is this volume.
    pub async fn probe(&self) -> Result<Space, ChunkError> {
        self.run(Self::space).await
    }

    fn space(&self) -> Result<Space, ChunkError> {
        match Identity::read(self.disk()) {
            Ok(found) if found == Some(self.identity) => Ok(self.disk.space()?),
            Ok(_) => Err(ChunkError::Disk("the directory no longer holds this volume".into())),
            Err(error) => Err(ChunkError::Disk(error.to_string())),
        }
    }

    pub async fn read(&self, spec: ChunkSpec) -> Result<ChunkReader, ChunkError> {
        self.run(move |volume| ChunkReader::open(volume, spec).map_err(|error| volume.blame(error))).await
    }

    /// A file is only missing if the volume is there: an unmounted disk has not lost its chunks.
    pub(crate) fn blame(&self, error: ChunkError) -> ChunkError {
        self.space().err().unwrap_or(error)
    }

    /// Checks, without reading its blocks, that the file is this chunk's and is long enough for `blocks`.
    pub async fn check(&self, spec: ChunkSpec, blocks: u32) -> Result<(), ChunkError> {
        self.run(move |volume| match ChunkReader::open(volume, spec).and_then(|reader| reader.holds(blocks)) {
            Ok(true) => Ok(()),
            Ok(false) => Err(ChunkError::Corrupt("its file is too short".into())),
            Err(error) => Err(volume.blame(error)),
        })
        .await
    }

    pub async fn create(&self, spec: ChunkSpec, purpose: Purpose) -> Result<ChunkWriter, ChunkError> {
        self.run(move |volume| {
            if !volume.space()?.admits(purpose, u64::from(spec.capacity) * u64::from(spec.symbols) * BLOCK as u64) {
                return Err(ChunkError::Full);
            }
            let draft = (purpose == Purpose::Rebuild).then(|| format!("{DRAFTS}/{}", file_name(spec.id)));
            ChunkWriter::create(volume, spec, draft)
        })
        .await
    }

    /// Succeeds if the file is gone already.
    pub async fn delete(&self, id: ChunkId) -> Result<(), ChunkError> {
        self.run(move |volume| {
            volume.space()?;
            match volume.disk.remove(&path(id)).and_then(|()| volume.disk.sync_dir(&shard(id.stripe))) {
                Err(error) if error.kind() != std::io::ErrorKind::NotFound => Err(error.into()),
                _ => Ok(()),
            }
        })
        .await
    }

    /// Up to `limit` chunks that sort after `after`, in order.
    pub async fn list(&self, after: Option<ChunkId>, limit: usize) -> Result<Vec<ChunkId>, ChunkError> {
        self.run(move |volume| {
            let mut shards: Vec<String> =
                volume.disk.list(CHUNKS)?.iter().map(|name| format!("{CHUNKS}/{name}")).collect();
            shards.sort_unstable();
            let first = after.map(|id| shard(id.stripe));
            let mut found = Vec::new();
            for dir in shards.iter().filter(|dir| dir.len() == shard(StripeId(0)).len() && Some(*dir) >= first.as_ref())
            {
                let ids = volume.disk.list(dir)?.into_iter().filter_map(|name| parse_name(&name));
                found.extend(ids.filter(|&id| Some(id) > after));
                if found.len() >= limit {
                    break;
                }
            }
            found.sort_unstable();
            found.truncate(limit);
            Ok(found)
        })
        .await
    }
}
