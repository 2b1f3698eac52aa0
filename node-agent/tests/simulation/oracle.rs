//! Damages files, remembers how, and works out from that alone which objects the rest can still give.

use std::collections::{BTreeMap, BTreeSet};

use rand::{RngExt, rngs::SmallRng};
use reweave_catalog::records::{BlobPage, Extent, Stripe};
use reweave_codes::Symbol;
use reweave_types::{BlobId, StripeId};
use reweave_volume::{BLOCK, PAYLOAD};

use crate::{
    disk::{SimDisk, file_name},
    objects::Objects,
    trouble::Call,
    world::World,
};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Harm {
    FlippedBit,
    BadSector,
    Truncated,
    Removed,
    /// Until the passing faults end.
    Refusing(Call),
}

struct File {
    node: usize,
    name: String,
    /// Counted from the start of the file, whose first block is its header.
    good_blocks: BTreeSet<usize>,
    /// It cannot be read until the passing faults end.
    away: bool,
}

/// The cluster as it was before any harm. Repair cannot add to what its files hold, and must take nothing away.
pub(crate) struct Oracle {
    stripes: BTreeMap<StripeId, Stripe>,
    extents: BTreeMap<BlobId, Vec<Extent>>,
    /// Every copy of each chunk.
    files: BTreeMap<(StripeId, usize), Vec<File>>,
}

impl Oracle {
    pub(crate) async fn new(world: &World, objects: &Objects) -> Self {
        let mut oracle = Self {
            stripes: BTreeMap::new(),
            extents: BTreeMap::new(),
            files: BTreeMap::new(),
        };
        for page in objects.catalog.all::<BlobPage>().await.unwrap() {
            oracle.extents.entry(page.key.0).or_default().extend(&page.extents);
        }
        for stripe in objects
            .catalog
            .all::<Stripe>()
            .await
            .unwrap()
            .into_iter()
            .filter(|stripe| stripe.blocks > 0)
        {
            oracle.stripes.insert(stripe.key, stripe.record);
        }
        for (node, disk) in world.disks.iter().enumerate() {
            for name in disk.chunks() {
                let chunk = (
                    StripeId(u64::from_str_radix(&name[..16], 16).unwrap()),
                    name[17..19].parse().unwrap(),
                );
                let good_blocks = (0..disk.unspoilt(&name).unwrap().len() / BLOCK).collect();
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

    /// Each stripe, and how many chunks it has.
    pub(crate) fn stripes(&self) -> Vec<(StripeId, usize)> {
        self.stripes
            .iter()
            .map(|(&id, stripe)| (id, stripe.chunks.len()))
            .collect()
    }

    /// Harms the file that the stripe names, if there is anything left of it.
    pub(crate) fn harm(&mut self, disks: &[SimDisk], chunk: (StripeId, usize), harm: Harm, rng: &mut SmallRng) {
        let name = file_name(self.stripes[&chunk.0].chunk_id(chunk.0, chunk.1));
        let file = self
            .files
            .get_mut(&chunk)
            .unwrap()
            .iter_mut()
            .find(|file| file.name == name)
            .unwrap();
        let Some(&block) = file
            .good_blocks
            .iter()
            .nth(rng.random_range(0..file.good_blocks.len().max(1)))
        else {
            return;
        };
        let disk = &disks[file.node];
        let byte = block * BLOCK + rng.random_range(0..BLOCK);
        match harm {
            Harm::FlippedBit => disk.spoil(&name, |bytes| bytes[byte] ^= 1),
            Harm::BadSector => disk.break_sector(&name, block),
            Harm::Truncated => disk.spoil(&name, |bytes| bytes.truncate(byte)),
            Harm::Removed => disk.lose(&name),
            Harm::Refusing(call) => disk.refuse(&name, call),
        }
        match harm {
            Harm::FlippedBit | Harm::BadSector => file.good_blocks.retain(|&other| other != block),
            Harm::Truncated => file.good_blocks.retain(|&other| other < block),
            Harm::Removed => file.good_blocks.clear(),
            Harm::Refusing(_) => file.away = true,
        }
    }

    fn files_on(&mut self, node: usize) -> impl Iterator<Item = &mut File> {
        self.files.values_mut().flatten().filter(move |file| file.node == node)
    }

    pub(crate) fn note_blanked(&mut self, node: usize) {
        self.files_on(node).for_each(|file| file.good_blocks.clear());
    }

    pub(crate) fn note_stopped(&mut self, node: usize) {
        self.files_on(node).for_each(|file| file.away = true);
    }

    pub(crate) fn note_calm(&mut self) {
        self.files.values_mut().flatten().for_each(|file| file.away = false);
    }

    fn can_give(&self, id: StripeId, wanted: Symbol, block: u32) -> bool {
        let stripe = &self.stripes[&id];
        let is_good = |symbol: &Symbol| {
            let in_file = 1 + symbol.part * stripe.capacity as usize + block as usize;
            self.files[&(id, symbol.chunk)]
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
        (extent.offset as usize / PAYLOAD..end.div_ceil(PAYLOAD)).all(|along| {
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
            .filter(|(_, (blob, _))| is_lost(blob))
            .map(|(key, _)| key.clone())
            .collect()
    }
}
