//! A chunk's file, after some damage. The first field is the chunk's shape and what is read of it. Each other starts
//! with a letter:
//!
//! - `L`, then blocks and bytes: the file's new length.
//! - `C`, then two blocks: one is copied over the other.
//! - `X`, then a position in two bytes: bits to flip from there on.
//!
//! Exactly the blocks that differ from what was written must be refused.

use std::{collections::BTreeSet, ops::Range};

use reweave_types::{ChunkId, CopyId, StripeId};
use reweave_volume::{BLOCK, ChunkSpec, Digest, Purpose, Volume};

use crate::{
    rig::{
        fixture::{CLUSTER, blank_volume, open_volume},
        simulate,
    },
    target::{Target, fields, flip_bits, join_fields},
};

pub(super) const TARGET: Target = Target {
    name: "chunk_file",
    run,
    seeds,
    memory_bytes: 2 << 20,
};

fn run(input: &[u8]) -> bool {
    let fields = fields(input);
    let &[symbols, capacity, blocks, part, first, count] = fields[0] else {
        return false;
    };
    let id = ChunkId {
        stripe: StripeId(0),
        index: 0,
        copy: CopyId(0),
    };
    let spec = ChunkSpec {
        id,
        symbols: symbols % 3 + 1,
        capacity: u32::from(capacity % 6) + 1,
    };
    let blocks = u32::from(blocks) % spec.capacity + 1;
    let first = u32::from(first);

    simulate(async {
        let disk = blank_volume(0);
        let volume = open_volume(&disk);
        let digest = write(&volume, spec, blocks).await;
        let (path, written) = disk.files().pop_first().unwrap();
        let mut damaged = written.clone();
        for damage in &fields[1..] {
            apply(damage, &mut damaged);
        }
        disk.put(&path, damaged.clone());

        let chunk = Chunk {
            volume,
            spec,
            blocks,
            digest,
            written,
            damaged,
        };
        chunk.check_header_and_length().await;
        chunk.check_inspection().await;
        chunk.check_read(part, first..first + u32::from(count % 8)).await
    })
}

async fn write(volume: &Volume, spec: ChunkSpec, blocks: u32) -> Digest {
    let cell_bytes = blocks as usize * BLOCK;
    let mut slice = vec![1; usize::from(spec.symbols) * cell_bytes];
    let mut digest = Digest::default();
    for (cell, part) in slice.chunks_mut(cell_bytes).zip(0..) {
        digest += spec.column(CLUSTER, part).seal_data(0, cell);
    }
    let writer = volume.create(spec, Purpose::Upload).await.unwrap();
    writer.append(vec![slice], true).await.unwrap();
    digest
}

fn apply(damage: &[u8], file: &mut Vec<u8>) {
    let start = |block: u8| usize::from(block % 20) * BLOCK;
    match *damage {
        [b'L', block, more] => file.resize(start(block) + usize::from(more), 0),
        [b'C', from, to] if start(from).max(start(to)) + BLOCK <= file.len() => {
            file.copy_within(start(from)..start(from) + BLOCK, start(to));
        }
        [b'X', ref flips @ ..] => flip_bits(file, flips),
        _ => {}
    }
}

struct Chunk {
    volume: Volume,
    spec: ChunkSpec,
    blocks: u32,
    digest: Digest,
    written: Vec<u8>,
    damaged: Vec<u8>,
}

impl Chunk {
    fn place(&self, part: u8, block: u32) -> Range<usize> {
        let start = (1 + u32::from(part) * self.spec.capacity + block) as usize * BLOCK;
        start..start + BLOCK
    }

    fn is_good(&self, part: u8, block: u32) -> bool {
        let was_written = part < self.spec.symbols && block < self.blocks;
        let place = self.place(part, block);
        was_written && self.damaged.get(place.clone()) == Some(&self.written[place])
    }

    fn has_good_header(&self) -> bool {
        self.damaged.starts_with(&self.written[..BLOCK])
    }

    async fn check_header_and_length(&self) {
        let is_sound = self.has_good_header() && self.damaged.len() >= self.written.len();
        assert_eq!(self.volume.check(self.spec, self.blocks).await.is_ok(), is_sound);
    }

    async fn check_inspection(&self) {
        let found = self.volume.inspect(self.spec, 0..self.blocks, true).await.unwrap();
        let runs = found.bad.iter();
        let listed: BTreeSet<_> = runs
            .flat_map(|run| run.blocks.clone().map(|block| (run.part, block)))
            .collect();
        let all = (0..self.spec.symbols).flat_map(|part| (0..self.blocks).map(move |block| (part, block)));
        let bad: BTreeSet<_> = all.filter(|&(part, block)| !self.is_good(part, block)).collect();

        assert_eq!(listed, bad);
        assert_eq!(found.bad_header, !self.has_good_header());
        assert_eq!(found.digest == self.digest, bad.is_empty());
    }

    async fn check_read(&self, part: u8, blocks: Range<u32>) -> bool {
        let reader = self.volume.read(self.spec).await.unwrap();
        let read = reader.read(part, blocks.start, vec![0; blocks.len() * BLOCK]).await;
        if blocks.is_empty() {
            return false;
        }
        assert_eq!(read.is_ok(), blocks.clone().all(|block| self.is_good(part, block)));
        let Ok((bytes, _digest)) = read else { return false };
        assert!(self.written[self.place(part, blocks.start).start..].starts_with(&bytes));
        true
    }
}

/// Each reads the first block, and damages a later one.
fn seeds() -> Vec<Vec<u8>> {
    let shape = [1, 4, 3, 0, 0, 1];
    let damage: [&[u8]; 3] = [b"L\x03\x01", b"C\x01\x02", b"X\x2f\xfabits"];
    damage.map(|damage| join_fields(&[&shape[..], damage])).into()
}
