use std::{sync::Arc, time::Duration};

use reweave_types::{ChunkId, ClusterId, CopyId, StripeId, VolumeId};
use tokio::sync::Semaphore;

use crate::{
    BLOCK, ChunkError, ChunkReader, ChunkSpec, ChunkWriter, Disk, Identity, OpenError, Purpose, Space,
    space::Reservations,
};

const CHUNKS: &str = "chunks";
const DRAFTS: &str = "drafts";
/// A directory holds the chunks of 4096 consecutive stripes.
const SHARD_BITS: u32 = 12;

/// A disk that hangs keeps at most this many threads, and its callers wait at most this long.
const MAX_CALLS: usize = 32;
const PATIENCE: Duration = Duration::from_secs(60);

/// An open volume. Clones share it.
#[derive(Clone)]
pub struct Volume {
    identity: Identity,
    disk: Arc<dyn Disk>,
    calls: Arc<Semaphore>,
    reserved: Reservations,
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
    let id = ChunkId {
        stripe,
        index: parts.next()?.parse().ok()?,
        copy: parts.next()?.parse::<CopyId>().ok()?,
    };
    (file_name(id) == name).then_some(id)
}

impl Volume {
    /// Opens the volume on `disk`, or makes a new one there if it is blank. This blocks.
    pub fn open(disk: Arc<dyn Disk>, cluster: ClusterId) -> Result<Self, OpenError> {
        let identity = match Identity::read(&*disk)? {
            Some(identity) if identity.cluster == cluster => identity,
            Some(identity) => return Err(OpenError::Foreign(identity.cluster)),
            None => {
                let identity = Identity {
                    cluster,
                    volume: VolumeId::random(),
                };
                identity.write(&*disk)?;
                identity
            }
        };
        // A full or read-only disk must still open and serve reads. Writes will report its trouble.
        let _ = [CHUNKS, DRAFTS]
            .iter()
            .try_for_each(|dir| disk.make_dir(dir))
            .and_then(|()| disk.sync_dir(""));
        for name in disk.list(DRAFTS).unwrap_or_default() {
            let _ = disk.remove(&format!("{DRAFTS}/{name}"));
        }
        Ok(Self {
            identity,
            disk,
            calls: Arc::new(Semaphore::new(MAX_CALLS)),
            reserved: Reservations::default(),
        })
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

    /// The free space less what open chunks may still take, if the directory still is this volume.
    pub async fn probe(&self) -> Result<Space, ChunkError> {
        self.run(|volume| volume.space_beyond(volume.reserved.bytes())).await
    }

    fn space_beyond(&self, reserved_bytes: u64) -> Result<Space, ChunkError> {
        let space = self.space()?;
        Ok(Space {
            free_bytes: space.free_bytes.saturating_sub(reserved_bytes),
            ..space
        })
    }

    fn space(&self) -> Result<Space, ChunkError> {
        match Identity::read(self.disk()) {
            Ok(found) if found == Some(self.identity) => Ok(self.disk.space()?),
            Ok(_) => Err(ChunkError::Disk("the directory no longer holds this volume".into())),
            Err(error) => Err(ChunkError::Disk(error.to_string())),
        }
    }

    pub async fn read(&self, spec: ChunkSpec) -> Result<ChunkReader, ChunkError> {
        self.run(move |volume| ChunkReader::open(volume, spec).map_err(|error| volume.blame(error)))
            .await
    }

    /// A file is only missing if the volume is there: an unmounted disk has not lost its chunks.
    pub(crate) fn blame(&self, error: ChunkError) -> ChunkError {
        self.space().err().unwrap_or(error)
    }

    /// Checks, without reading its blocks, that the file is this chunk's and is long enough for `blocks`.
    pub async fn check(&self, spec: ChunkSpec, blocks: u32) -> Result<(), ChunkError> {
        let check = move |volume: &Volume| {
            let reader = ChunkReader::open(volume, spec)?;
            reader.check_header()?;
            reader.check_length(blocks)
        };
        self.run(move |volume| check(volume).map_err(|error| volume.blame(error)))
            .await
    }

    /// Room for the whole chunk stays reserved until the writer is dropped.
    pub async fn create(&self, spec: ChunkSpec, purpose: Purpose) -> Result<ChunkWriter, ChunkError> {
        self.run(move |volume| {
            let (room, reserved_before) = volume.reserved.add(spec.full_bytes() + BLOCK as u64);
            if !volume.space_beyond(reserved_before)?.admits(purpose, spec.full_bytes()) {
                return Err(ChunkError::Full);
            }
            let draft = (purpose == Purpose::Rebuild).then(|| format!("{DRAFTS}/{}", file_name(spec.id)));
            ChunkWriter::create(volume, spec, draft, room)
        })
        .await
    }

    /// For a file whose writer may have failed after naming it.
    pub async fn sync_name(&self, id: ChunkId) -> Result<(), ChunkError> {
        self.run(move |volume| Ok(volume.sync_dirs(id.stripe)?)).await
    }

    /// Makes the names of the stripe's files durable. This blocks.
    pub(crate) fn sync_dirs(&self, stripe: StripeId) -> std::io::Result<()> {
        self.disk.sync_dir(&shard(stripe))?;
        self.disk.sync_dir(CHUNKS)
    }

    /// Succeeds if the file is gone already.
    pub async fn delete(&self, id: ChunkId) -> Result<(), ChunkError> {
        self.run(move |volume| {
            volume.space()?;
            match volume
                .disk
                .remove(&path(id))
                .and_then(|()| volume.disk.sync_dir(&shard(id.stripe)))
            {
                Err(error) if error.kind() != std::io::ErrorKind::NotFound => Err(error.into()),
                _ => Ok(()),
            }
        })
        .await
    }

    /// Up to `limit` chunks that sort after `after`, in order. A directory that cannot be listed does not hide the rest.
    pub async fn list(&self, after: Option<ChunkId>, limit: usize) -> Result<Vec<ChunkId>, ChunkError> {
        self.run(move |volume| {
            let mut shards: Vec<String> = volume
                .disk
                .list(CHUNKS)?
                .iter()
                .map(|name| format!("{CHUNKS}/{name}"))
                .collect();
            shards.sort_unstable();
            let first = after.map(|id| shard(id.stripe));
            let mut found = Vec::new();
            for dir in shards
                .iter()
                .filter(|dir| dir.len() == shard(StripeId(0)).len() && Some(*dir) >= first.as_ref())
            {
                let names = volume.disk.list(dir).or_else(|error| {
                    tracing::warn!("cannot list {dir} of volume {}: {error}", volume.id());
                    volume.space().map(|_| Vec::new())
                })?;
                let ids = names.into_iter().filter_map(|name| parse_name(&name));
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
