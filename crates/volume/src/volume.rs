//! An open volume, and all that can be asked of it.

use std::{io, ops::Range, sync::Arc};

use reweave_types::{ChunkId, ClusterId, StripeId, VolumeId, random};

use crate::{
    archive::ArchiveDir,
    block::BLOCK,
    chunk::{self, ChunkReader, ChunkSpec, ChunkWriter, Inspection},
    dir::VolumeDir,
    disk::Disk,
    error::{ChunkError, OpenError},
    identity::Identity,
    paths::{self, CHUNKS, DRAFTS},
    space::{Purpose, Reservations, Space},
};

/// An open volume. Clones share it.
#[derive(Clone)]
pub struct Volume {
    dir: VolumeDir,
    reserved: Reservations,
    archive: ArchiveDir,
}

impl Volume {
    /// Opens the volume on `disk`, or makes a new one there if it is blank. This blocks.
    pub fn open(disk: Arc<dyn Disk>, cluster: ClusterId) -> Result<Self, OpenError> {
        // The identity comes before the directories, since a disk with directories and no identity is refused.
        // A crash between the two leaves a volume without them, and its next opening makes them.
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
        let _ = make_dirs(&*disk);
        for name in disk.list(DRAFTS).unwrap_or_default() {
            let _ = disk.remove(&format!("{DRAFTS}/{name}"));
        }

        let dir = VolumeDir::new(identity, disk);
        Ok(Self {
            archive: ArchiveDir::new(dir.clone()),
            dir,
            reserved: Reservations::default(),
        })
    }

    pub fn id(&self) -> VolumeId {
        self.dir.identity.volume
    }

    pub fn cluster(&self) -> ClusterId {
        self.dir.identity.cluster
    }

    pub fn archive(&self) -> ArchiveDir {
        self.archive.clone()
    }

    /// The free space less what open chunks may still take, if the directory still is this volume.
    pub async fn probe(&self) -> Result<Space, ChunkError> {
        let reserved = self.reserved.clone();
        let probe = move |dir: &VolumeDir| {
            let reserved_bytes = reserved.bytes();
            Ok(dir.space()?.less(reserved_bytes))
        };
        self.dir.run(probe).await
    }

    /// Writes, syncs and removes a block, to show how fast the disk is. A crash leaves a draft.
    pub async fn touch(&self) -> Result<(), ChunkError> {
        let path = format!("{DRAFTS}/touch-{:016x}", random::<u64>());
        let touch = move |dir: &VolumeDir| {
            dir.check_present()?;
            let file = dir.disk().create(&path)?;
            let synced = file.write_at(&[0; BLOCK], 0).and_then(|()| file.sync());
            dir.disk().remove(&path)?;
            Ok(synced?)
        };
        self.dir.run(touch).await
    }

    pub async fn read(&self, spec: ChunkSpec) -> Result<ChunkReader, ChunkError> {
        let open = move |dir: &VolumeDir| ChunkReader::open(dir, spec).map_err(|error| dir.root_cause(error));
        self.dir.run(open).await
    }

    /// As [`Volume::read`] and then [`ChunkReader::read`], but by one call to the disk.
    pub async fn read_once(
        &self,
        spec: ChunkSpec,
        part: u8,
        first: u32,
        mut buffer: Vec<u8>,
    ) -> Result<Vec<u8>, ChunkError> {
        let read = move |dir: &VolumeDir| {
            let reader = ChunkReader::open(dir, spec).map_err(|error| dir.root_cause(error))?;
            reader.read_verified(part, first, &mut buffer)?;
            Ok(buffer)
        };
        self.dir.run(read).await
    }

    /// Checks, without reading its blocks, that the file is this chunk's and is long enough for `blocks`.
    pub async fn check(&self, spec: ChunkSpec, blocks: u32) -> Result<(), ChunkError> {
        let check = move |dir: &VolumeDir| {
            let reader = ChunkReader::open(dir, spec)?;
            reader.check_header()?;
            reader.check_length(blocks)
        };
        self.dir
            .run(move |dir| check(dir).map_err(|error| dir.root_cause(error)))
            .await
    }

    /// Reads `blocks` of each symbol, and goes on past bad ones. Those of a data chunk must have their origins too.
    pub async fn inspect(&self, spec: ChunkSpec, blocks: Range<u32>, is_data: bool) -> Result<Inspection, ChunkError> {
        let reader = self.read(spec).await?;
        chunk::inspect(&self.dir, &reader, blocks, is_data).await
    }

    /// Room for the whole chunk stays reserved until the writer is dropped.
    pub async fn create(&self, spec: ChunkSpec, purpose: Purpose) -> Result<ChunkWriter, ChunkError> {
        let reserved = self.reserved.clone();
        let create = move |dir: &VolumeDir| {
            let room = reserved.add(spec.full_bytes() + BLOCK as u64);
            let space = dir.space()?.less(room.earlier_bytes);
            if !space.admits(purpose, spec.full_bytes()) {
                return Err(ChunkError::Full);
            }
            ChunkWriter::create(dir, spec, purpose, room)
        };
        self.dir.run(create).await
    }

    /// For a file whose writer may have failed after naming it.
    pub async fn sync_name(&self, id: ChunkId) -> Result<(), ChunkError> {
        self.dir.run(move |dir| Ok(dir.sync_names(id.stripe)?)).await
    }

    /// Succeeds if the file is gone already.
    pub async fn delete(&self, id: ChunkId) -> Result<(), ChunkError> {
        let delete = move |dir: &VolumeDir| {
            // On an unmounted disk, every file would seem to be gone.
            dir.check_present()?;
            match remove_and_sync(dir.disk(), id) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error.into()),
                _ => Ok(()),
            }
        };
        self.dir.run(delete).await
    }

    /// The room that the chunk's file takes, whatever it holds.
    pub async fn used_bytes(&self, id: ChunkId) -> Result<u64, ChunkError> {
        let measure = move |dir: &VolumeDir| match dir.disk().open(&paths::chunk(id)) {
            Ok(file) => Ok(file.used_bytes()?),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Err(dir.root_cause(ChunkError::Missing)),
            Err(error) => Err(error.into()),
        };
        self.dir.run(measure).await
    }

    /// Up to `limit` chunks that sort after `after`, in order. A directory that cannot be listed hides no others.
    pub async fn list(&self, after: Option<ChunkId>, limit: usize) -> Result<Vec<ChunkId>, ChunkError> {
        self.dir.run(move |dir| list_chunks(dir, after, limit)).await
    }
}

fn make_dirs(disk: &dyn Disk) -> io::Result<()> {
    disk.make_dir(CHUNKS)?;
    disk.make_dir(DRAFTS)?;
    disk.sync_dir("")
}

fn remove_and_sync(disk: &dyn Disk, id: ChunkId) -> io::Result<()> {
    disk.remove(&paths::chunk(id))?;
    disk.sync_dir(&paths::shard(id.stripe))
}

fn list_chunks(dir: &VolumeDir, after: Option<ChunkId>, limit: usize) -> Result<Vec<ChunkId>, ChunkError> {
    let mut found = Vec::new();
    for shard in list_shards(dir.disk(), after)? {
        let names = match dir.disk().list(&shard) {
            Ok(names) => names,
            Err(error) => {
                tracing::warn!("cannot list {shard} of volume {}: {error}", dir.identity.volume);
                dir.check_present()?;
                Vec::new()
            }
        };
        let ids = names.iter().filter_map(|name| paths::parse_file_name(name));
        // A file in another stripe's directory could not be opened, and would be out of order.
        found.extend(ids.filter(|&id| Some(id) > after && paths::shard(id.stripe) == shard));
        if found.len() >= limit {
            break;
        }
    }
    found.sort_unstable();
    found.truncate(limit);
    Ok(found)
}

/// The directories that can hold chunks that sort after `after`, in order.
fn list_shards(disk: &dyn Disk, after: Option<ChunkId>) -> io::Result<Vec<String>> {
    let path_len = paths::shard(StripeId(0)).len();
    let first = after.map(|id| paths::shard(id.stripe));

    let names = disk.list(CHUNKS)?;
    let mut shards: Vec<String> = names.iter().map(|name| format!("{CHUNKS}/{name}")).collect();
    shards.retain(|shard| shard.len() == path_len && Some(shard) >= first.as_ref());
    shards.sort_unstable();
    Ok(shards)
}
