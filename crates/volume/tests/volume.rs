//! Volumes on a real file system.
#![allow(clippy::unwrap_used)]

use std::{fs, io, path::Path, sync::Arc};

use reweave_types::{ChunkId, ClusterId, CopyId, StripeId};
use reweave_volume::*;

const CLUSTER: ClusterId = ClusterId(7);

fn open(dir: &Path, cluster: ClusterId) -> Result<Volume, OpenError> {
    Volume::open(Arc::new(LocalDisk::lock(dir)?), cluster)
}

fn spec(stripe: u64) -> ChunkSpec {
    ChunkSpec {
        id: ChunkId {
            stripe: StripeId(stripe),
            index: 1,
            copy: CopyId(5),
        },
        symbols: 2,
        capacity: 8,
    }
}

/// Two blocks of each of the two symbols.
fn slice(spec: ChunkSpec, first: u32) -> Vec<u8> {
    let mut slice: Vec<u8> = (0..4 * BLOCK).map(|at| (at % 253) as u8).collect();
    for (cell, part) in slice.chunks_mut(2 * BLOCK).zip(0..) {
        spec.column(CLUSTER, part).seal_data(first, cell);
    }
    slice
}

async fn store(volume: &Volume, spec: ChunkSpec) {
    let writer = volume.create(spec, Purpose::Upload).await.unwrap();
    let writer = writer.append(vec![slice(spec, 0), slice(spec, 2)], true).await.unwrap();
    assert_eq!(writer.blocks(), 4);
}

/// The last two stored blocks of the second symbol. Both ways to read them must end alike.
async fn read(volume: &Volume, spec: ChunkSpec) -> Result<Vec<u8>, ChunkError> {
    let by_reader = async {
        let reader = volume.read(spec).await?;
        let (blocks, _digest) = reader.read(1, 2, vec![0; 2 * BLOCK]).await?;
        Ok(blocks)
    };
    let outcome = by_reader.await;
    assert_eq!(volume.read_once(spec, 1, 2, vec![0; 2 * BLOCK]).await, outcome);
    outcome
}

fn file(dir: &Path, stripe: u64) -> std::path::PathBuf {
    dir.join(format!("chunks/0000000000000/{stripe:016x}-01-00000005.chunk"))
}

#[tokio::test]
async fn chunks_outlive_a_restart_and_are_listed_in_pages() {
    let dir = tempfile::tempdir().unwrap();
    let volume = open(dir.path(), CLUSTER).unwrap();
    for stripe in [5000, 2, 1, 1 << 40] {
        store(&volume, spec(stripe)).await;
    }
    let id = volume.id();
    assert!(matches!(open(dir.path(), CLUSTER), Err(OpenError::InUse)));
    drop(volume);

    let volume = open(dir.path(), CLUSTER).unwrap();
    assert_eq!(volume.id(), id);
    assert_eq!(read(&volume, spec(2)).await.unwrap(), slice(spec(2), 2)[2 * BLOCK..]);
    assert_eq!(
        volume.list(None, 3).await.unwrap(),
        [1, 2, 5000].map(|stripe| spec(stripe).id)
    );
    assert_eq!(volume.list(Some(spec(5000).id), 3).await.unwrap(), [spec(1 << 40).id]);
    for _ in 0..2 {
        volume.delete(spec(2).id).await.unwrap();
        assert_eq!(read(&volume, spec(2)).await, Err(ChunkError::Missing));
    }
}

#[tokio::test]
async fn stripes_of_both_formats_share_folders_by_their_ordinals_and_are_listed_in_order() {
    let dir = tempfile::tempdir().unwrap();
    let volume = open(dir.path(), CLUSTER).unwrap();
    let mut stripes = vec![StripeId(4095), StripeId(1 << 50)];
    stripes.extend([0, 0, 4095, 4096, 8191, u32::MAX].map(StripeId::random));
    stripes.sort();
    for stripe in stripes.iter().rev() {
        store(&volume, spec(stripe.0)).await;
    }

    let folders = fs::read_dir(dir.path().join("chunks")).unwrap();
    let mut folders: Vec<_> = folders.map(|folder| folder.unwrap().file_name()).collect();
    folders.sort();
    assert_eq!(folders[..2], ["0000000000000", "0004000000000"]);
    assert_eq!(folders[2..], ["4000000000000", "4000040000000", "7ffffc0000000"]);

    let mut after = None;
    for stripe in stripes {
        let id = spec(stripe.0).id;
        assert_eq!(volume.list(after, 1).await.unwrap(), [id]);
        after = Some(id);
    }
    assert_eq!(volume.list(after, 1).await.unwrap(), []);
}

#[tokio::test]
async fn flipped_short_empty_and_swapped_files_are_corrupt() {
    let dir = tempfile::tempdir().unwrap();
    let volume = open(dir.path(), CLUSTER).unwrap();
    for stripe in [1, 2] {
        store(&volume, spec(stripe)).await;
    }
    let good = fs::read(file(dir.path(), 1)).unwrap();
    let other = fs::read(file(dir.path(), 2)).unwrap();
    let mut flipped = good.clone();
    flipped[good.len() - 100] ^= 4;
    let grafted = [&good[..BLOCK], &other[BLOCK..]].concat();
    for (bytes, seen_without_reading) in [
        (flipped, false),
        (grafted, false),
        (good[..good.len() - 1].to_vec(), true),
        (vec![], true),
        (other, true),
    ] {
        fs::write(file(dir.path(), 1), bytes).unwrap();
        assert!(matches!(read(&volume, spec(1)).await, Err(ChunkError::Corrupt(_))));
        assert_eq!(volume.check(spec(1), 4).await.is_err(), seen_without_reading);
    }
}

#[tokio::test]
async fn a_rebuilt_chunk_appears_only_when_it_is_whole() {
    let dir = tempfile::tempdir().unwrap();
    let volume = open(dir.path(), CLUSTER).unwrap();
    let writer = volume.create(spec(1), Purpose::Rebuild).await.unwrap();
    let writer = writer.append(vec![slice(spec(1), 0)], false).await.unwrap();
    assert_eq!(volume.list(None, 9).await.unwrap(), []);
    writer.append(vec![slice(spec(1), 2)], true).await.unwrap();
    assert_eq!(volume.check(spec(1), 4).await, Ok(()));
}

#[tokio::test]
async fn a_vanished_directory_acknowledges_nothing_and_is_not_taken_for_lost_chunks() {
    let dir = tempfile::tempdir().unwrap();
    let volume = open(dir.path(), CLUSTER).unwrap();
    let writer = volume.create(spec(1), Purpose::Upload).await.unwrap();
    let writer = writer.append(vec![slice(spec(1), 0)], true).await.unwrap();
    fs::remove_dir_all(dir.path()).unwrap();
    assert!(writer.append(vec![slice(spec(1), 2)], true).await.is_err());
    assert!(matches!(read(&volume, spec(1)).await, Err(ChunkError::Disk(_))));
    assert!(volume.delete(spec(1).id).await.is_err());
}

#[test]
fn directories_that_are_not_ours_are_refused_and_left_alone() {
    let cases = [
        ("notes.txt", "mine", "not a Reweave volume"),
        ("volume.json", "{", "damaged"),
        ("volume.json", r#"{"format": 2}"#, "newer"),
        (
            "volume.json",
            r#"{"format": 1, "cluster": "08", "volume": "01"}"#,
            "catalog restore",
        ),
    ];
    for (name, text, cause) in cases {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join(name), text).unwrap();
        let error = open(dir.path(), CLUSTER).err().unwrap();
        assert!(error.to_string().contains(cause), "{cause}");
        assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 1);
        assert_eq!(fs::read_to_string(dir.path().join(name)).unwrap(), text);
    }
}

#[tokio::test]
async fn an_inspection_names_each_bad_block_and_needs_no_header() {
    let dir = tempfile::tempdir().unwrap();
    let volume = open(dir.path(), CLUSTER).unwrap();
    store(&volume, spec(1)).await;
    assert!(volume.inspect(spec(1), 0..4, true).await.unwrap().is_clean());

    let mut bytes = fs::read(file(dir.path(), 1)).unwrap();
    for block in [0, 2, 3] {
        bytes[block * BLOCK + 1] ^= 1;
    }
    bytes.pop();
    fs::write(file(dir.path(), 1), bytes).unwrap();
    let found = volume.inspect(spec(1), 0..4, true).await.unwrap();
    assert!(found.bad_header);
    assert_eq!(
        found.bad,
        [BadBlocks { part: 0, blocks: 1..3 }, BadBlocks { part: 1, blocks: 3..4 }]
    );
}

#[tokio::test]
async fn an_open_chunk_keeps_the_room_that_it_may_still_take() {
    let dir = tempfile::tempdir().unwrap();
    let volume = open(dir.path(), CLUSTER).unwrap();
    // Two of these never fit, however much others write meanwhile.
    let most_of_it = volume.probe().await.unwrap().free_bytes / 4 * 3;
    let huge = |stripe| ChunkSpec {
        capacity: (most_of_it / 2 / BLOCK as u64) as u32,
        ..spec(stripe)
    };
    let first = volume.create(huge(1), Purpose::Reclaim).await.unwrap();
    assert!(volume.probe().await.unwrap().free_bytes < most_of_it);
    assert!(matches!(
        volume.create(huge(2), Purpose::Reclaim).await,
        Err(ChunkError::Full)
    ));
    drop(first);
    assert!(volume.create(huge(3), Purpose::Reclaim).await.is_ok());
}

/// A real directory in which no chunk can be read.
struct BadSectors(LocalDisk);
struct BadFile;

impl DiskFile for BadFile {
    fn read_at(&self, _: &mut [u8], _: u64) -> io::Result<()> {
        Err(rustix::io::Errno::IO.into())
    }
    fn write_at(&self, _: &[u8], _: u64) -> io::Result<()> {
        Err(rustix::io::Errno::IO.into())
    }
    fn sync(&self) -> io::Result<()> {
        Err(rustix::io::Errno::IO.into())
    }
    fn size(&self) -> io::Result<u64> {
        Ok(u64::MAX)
    }
}

impl Disk for BadSectors {
    fn open(&self, path: &str) -> io::Result<Box<dyn DiskFile>> {
        let file = self.0.open(path)?;
        if path.ends_with(".chunk") {
            return Ok(Box::new(BadFile));
        }
        Ok(file)
    }
    fn create(&self, path: &str) -> io::Result<Box<dyn DiskFile>> {
        self.0.create(path)
    }
    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.0.rename(from, to)
    }
    fn remove(&self, path: &str) -> io::Result<()> {
        self.0.remove(path)
    }
    fn make_dir(&self, path: &str) -> io::Result<()> {
        self.0.make_dir(path)
    }
    fn sync_dir(&self, path: &str) -> io::Result<()> {
        self.0.sync_dir(path)
    }
    fn list(&self, path: &str) -> io::Result<Vec<String>> {
        self.0.list(path)
    }
    fn space(&self) -> io::Result<Space> {
        self.0.space()
    }
}

#[tokio::test]
async fn a_bad_sector_on_a_working_disk_is_a_corrupt_chunk() {
    let dir = tempfile::tempdir().unwrap();
    let volume = Volume::open(Arc::new(BadSectors(LocalDisk::lock(dir.path()).unwrap())), CLUSTER).unwrap();
    store(&volume, spec(1)).await;
    assert!(matches!(read(&volume, spec(1)).await, Err(ChunkError::Corrupt(_))));
}
