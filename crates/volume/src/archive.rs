//! The folder in which a volume keeps files of the catalogue's archive. What they hold is not known here.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use serde::{Deserialize, Serialize};

use crate::{
    block::BLOCK,
    dir::VolumeDir,
    disk::Disk,
    error::{ChunkError, OpenError},
    identity::Identity,
    paths::{ARCHIVE, DRAFTS},
    space::Purpose,
};

const MAX_NAME_BYTES: usize = 200;

/// A file appears whole or not at all, and is never changed in place. Clones share the folder.
#[derive(Clone)]
pub struct ArchiveDir {
    dir: VolumeDir,
    /// Whether the folder's own name is known to be durable.
    is_made: Arc<AtomicBool>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ArchiveFile {
    pub name: String,
    pub bytes: u64,
}

impl ArchiveDir {
    pub const MAX_FILE_BYTES: usize = 8 << 20;

    pub(crate) fn new(dir: VolumeDir) -> Self {
        Self {
            dir,
            is_made: Arc::default(),
        }
    }

    /// That of the volume on `disk`, or `None` if the disk is blank. This writes nothing, and blocks.
    pub fn open(disk: Arc<dyn Disk>) -> Result<Option<Self>, OpenError> {
        let identity = Identity::read(&*disk)?;
        Ok(identity.map(|identity| Self::new(VolumeDir::new(identity, disk))))
    }

    pub fn identity(&self) -> Identity {
        self.dir.identity
    }

    /// Up to `limit` files whose names sort after `after`, in order.
    pub async fn list(&self, after: String, limit: usize) -> Result<Vec<ArchiveFile>, ChunkError> {
        let list = move |dir: &VolumeDir| {
            // On an unmounted disk, the archive would seem to be empty.
            dir.check_present()?;
            let mut names = match dir.disk().list(ARCHIVE) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
                names => names?,
            };
            names.retain(|name| *name > after && is_valid(name));
            names.sort_unstable();
            names.truncate(limit);
            Ok(names.into_iter().map(|name| measure(dir.disk(), name)).collect())
        };
        self.dir.run(list).await
    }

    /// As much of the file as can be read, from its start. Its checksums tell whether that is all.
    pub async fn read(&self, name: &str) -> Result<Vec<u8>, ChunkError> {
        let path = path_of(name)?;
        let read = move |dir: &VolumeDir| read_file(dir.disk(), &path).map_err(|error| dir.root_cause(error.into()));
        self.dir.run(read).await
    }

    /// On success the file is durable, in place of any with its name. It may use all of the volume's reserve, since no
    /// chunk is deleted until the archive has recorded its death.
    pub async fn write(&self, name: &str, bytes: Vec<u8>) -> Result<(), ChunkError> {
        let path = path_of(name)?;
        let draft = format!("{DRAFTS}/{name}-{:08x}", reweave_types::random::<u32>());
        let is_made = self.is_made.clone();
        let write = move |dir: &VolumeDir| {
            if !dir.space()?.admits(Purpose::Reclaim, bytes.len() as u64) {
                return Err(ChunkError::Full);
            }
            if !is_made.load(Ordering::SeqCst) {
                dir.disk().make_dir(ARCHIVE)?;
                dir.disk().sync_dir("")?;
            }
            let written = write_file(dir.disk(), &draft, &path, &bytes);
            is_made.store(written.is_ok(), Ordering::SeqCst);
            if written.is_err() {
                let _ = dir.disk().remove(&draft);
            }
            Ok(written?)
        };
        self.dir.run(write).await
    }

    /// Succeeds for files that are gone already. A power cut may bring them back, which does no harm.
    pub async fn remove(&self, names: &[String]) -> Result<(), ChunkError> {
        let paths: Vec<String> = names.iter().map(|name| path_of(name)).collect::<Result<_, _>>()?;
        let remove = move |dir: &VolumeDir| {
            dir.check_present()?;
            let mut outcome = Ok(());
            for path in paths {
                match dir.disk().remove(&path) {
                    Err(error) if error.kind() != io::ErrorKind::NotFound => outcome = Err(error.into()),
                    _ => {}
                }
            }
            outcome
        };
        self.dir.run(remove).await
    }
}

fn is_valid(name: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'-';
    (1..=MAX_NAME_BYTES).contains(&name.len()) && name.bytes().all(is_plain)
}

/// A name comes from a peer, and must not lead out of the folder.
fn path_of(name: &str) -> Result<String, ChunkError> {
    if is_valid(name) {
        Ok(format!("{ARCHIVE}/{name}"))
    } else {
        Err(ChunkError::Disk("that is not the name of a file of the archive".into()))
    }
}

/// A file that cannot be opened is listed all the same, so that it gets replaced.
fn measure(disk: &dyn Disk, name: String) -> ArchiveFile {
    let file = disk.open(&format!("{ARCHIVE}/{name}"));
    let bytes = file.and_then(|file| file.size()).unwrap_or(0);
    ArchiveFile { name, bytes }
}

fn read_file(disk: &dyn Disk, path: &str) -> io::Result<Vec<u8>> {
    let file = disk.open(path)?;
    let mut bytes = vec![0; file.size()?.min(ArchiveDir::MAX_FILE_BYTES as u64) as usize];
    if file.read_at(&mut bytes, 0).is_ok() {
        return Ok(bytes);
    }

    // What lies before a bad sector may be all that a recovery needs of this copy.
    for (number, block) in bytes.chunks_mut(BLOCK).enumerate() {
        let offset = number * BLOCK;
        match file.read_at(block, offset as u64) {
            Ok(()) => {}
            Err(error) if offset == 0 => return Err(error),
            Err(_) => {
                bytes.truncate(offset);
                break;
            }
        }
    }
    Ok(bytes)
}

/// A crash before the rename leaves a draft, which the volume's next opening removes.
fn write_file(disk: &dyn Disk, draft: &str, path: &str, bytes: &[u8]) -> io::Result<()> {
    let file = disk.create(draft)?;
    file.write_at(bytes, 0)?;
    file.sync()?;
    disk.rename(draft, path)?;
    disk.sync_dir(ARCHIVE)
}
