//! Damages files, remembers how, and works out from that alone which objects the rest can still give.

use std::collections::{BTreeMap, BTreeSet};

use rand::{RngExt, rngs::SmallRng};
use reweave_catalog::records::{BlobPage, Body, Extent, StoredObject, Stripe};
use reweave_codes::Symbol;
use reweave_types::{BlobId, StripeId};
use reweave_volume::{BLOCK, PAYLOAD};

use super::{
    disk::{
        SimDisk,
        fault::Call,
        names::{file_name, index_of, stripe_of},
    },
    objects::Objects,
    world::World,
};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Damage {
    FlippedBit,
    BadSector,
    Truncated,
    Removed,
    /// Until the passing faults end.
    Refusing(Call),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Chunk {
    pub(crate) stripe: StripeId,
    pub(crate) index: usize,
}

struct File {
    node: usize,
    name: String,
    /// Counted from the start of the file, whose first block is its header.
    good_blocks: BTreeSet<usize>,
    /// It cannot be read until the passing faults end.
    away: bool,
}

/// The cluster as it was before any damage. Repair cannot add to what its files hold, and must take nothing away.
pub(crate) struct Oracle {
    stripes: BTreeMap<StripeId, Stripe>,
    extents: BTreeMap<BlobId, Vec<Extent>>,
    /// Every copy of each chunk.
    files: BTreeMap<Chunk, Vec<File>>,
}

impl Oracle {
    pub(crate) async fn new(world: &World, objects: &Objects) -> Self {
        let mut oracle = Self {
            stripes: BTreeMap::new(),
            extents: BTreeMap::new(),
            files: BTreeMap::new(),
        };
        for page in objects.catalog.all::<BlobPage>().await.unwrap() {
            oracle.extents.entry(page.blob()).or_default().extend(&page.extents);
        }
        for object in objects.catalog.all::<StoredObject>().await.unwrap() {
            if let Body::Inline(extent) = object.body {
                oracle.extents.insert(objects.stored[object.name()].id, vec![extent]);
            }
        }
        for stripe in objects.catalog.all::<Stripe>().await.unwrap() {
            if stripe.blocks > 0 {
                oracle.stripes.insert(stripe.key, stripe.record);
            }
        }

        for (node, disk) in world.disks.iter().enumerate() {
            for name in disk.chunks() {
                let chunk = Chunk {
                    stripe: stripe_of(&name),
                    index: index_of(&name).into(),
                };
                let good_blocks = (0..disk.synced_if_intact(&name).unwrap().len() / BLOCK).collect();
                oracle.files.entry(chunk).or_default().push(File {
                    node,
                    name,
                    good_blocks,
                    away: false,
                });
            }
        }
        oracle
    }

    pub(crate) fn chunk_counts(&self) -> BTreeMap<StripeId, usize> {
        self.stripes
            .iter()
            .map(|(&id, stripe)| (id, stripe.chunks.len()))
            .collect()
    }

    /// Damages the file that the stripe names, if there is anything left of it.
    pub(crate) fn damage(&mut self, disks: &[SimDisk], chunk: Chunk, damage: Damage, rng: &mut SmallRng) {
        let name = file_name(self.stripes[&chunk.stripe].chunk_id(chunk.stripe, chunk.index));
        let copies = self.files.get_mut(&chunk).unwrap();
        let file = copies.iter_mut().find(|file| file.name == name).unwrap();
        let position = rng.random_range(0..file.good_blocks.len().max(1));
        let Some(&block) = file.good_blocks.iter().nth(position) else {
            return;
        };

        let disk = &disks[file.node];
        let byte = block * BLOCK + rng.random_range(0..BLOCK);
        match damage {
            Damage::FlippedBit => disk.corrupt(&name, |bytes| bytes[byte] ^= 1),
            Damage::BadSector => disk.break_sector(&name, block),
            Damage::Truncated => disk.corrupt(&name, |bytes| bytes.truncate(byte)),
            Damage::Removed => disk.lose(&name),
            Damage::Refusing(call) => disk.refuse(&name, call),
        }
        match damage {
            Damage::FlippedBit | Damage::BadSector => file.good_blocks.retain(|&other| other != block),
            Damage::Truncated => file.good_blocks.retain(|&other| other < block),
            Damage::Removed => file.good_blocks.clear(),
            Damage::Refusing(_) => file.away = true,
        }
    }

    fn files_on(&mut self, node: usize) -> impl Iterator<Item = &mut File> {
        self.files.values_mut().flatten().filter(move |file| file.node == node)
    }

    pub(crate) fn note_disk_replaced(&mut self, node: usize) {
        for file in self.files_on(node) {
            file.good_blocks.clear();
        }
    }

    pub(crate) fn note_stopped(&mut self, node: usize) {
        for file in self.files_on(node) {
            file.away = true;
        }
    }

    pub(crate) fn note_faults_ended(&mut self) {
        for file in self.files.values_mut().flatten() {
            file.away = false;
        }
    }

    fn can_give(&self, id: StripeId, wanted: Symbol, block: u32) -> bool {
        let stripe = &self.stripes[&id];
        let is_good = |symbol: &Symbol| {
            let in_file = 1 + symbol.part * stripe.capacity as usize + block as usize;
            let chunk = Chunk {
                stripe: id,
                index: symbol.chunk,
            };
            self.files[&chunk]
                .iter()
                .any(|file| !file.away && file.good_blocks.contains(&in_file))
        };
        let mut good = stripe.code.symbols_of(stripe.code.all().iter());
        good.retain(is_good);
        good.contains(&wanted) || stripe.code.recipe(&good, &[wanted]).is_some()
    }

    fn is_whole(&self, extent: &Extent) -> bool {
        let symbols = self.stripes[&extent.stripe].code.symbols();
        let height = usize::from(extent.height);
        let end = (extent.offset + extent.len) as usize;
        // Counted along the row, one cell after another.
        let mut blocks = extent.offset as usize / PAYLOAD..end.div_ceil(PAYLOAD);
        blocks.all(|along| {
            let cell = along / height;
            let symbol = Symbol {
                chunk: cell / symbols,
                part: cell % symbols,
            };
            self.can_give(extent.stripe, symbol, extent.row + (along % height) as u32)
        })
    }

    /// The keys of the objects that no decoder could give whole.
    pub(crate) fn lost(&self, objects: &Objects) -> BTreeSet<String> {
        let is_lost = |blob: &BlobId| !self.extents[blob].iter().all(|extent| self.is_whole(extent));
        objects
            .stored
            .iter()
            .filter(|(_, blob)| is_lost(&blob.id))
            .map(|(key, _)| key.clone())
            .collect()
    }
}
