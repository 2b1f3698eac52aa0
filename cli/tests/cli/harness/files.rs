//! Makes, finds, changes and removes files. `nodes` is the folder that holds a folder for each node.

use std::{
    fs,
    path::{Path, PathBuf},
};

use rand::{Rng, SeedableRng, rngs::SmallRng};
use reweave_types::StripeId;

pub(crate) fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    SmallRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

pub(crate) fn chunk_files(folder: &Path) -> Vec<PathBuf> {
    let all = walkdir::WalkDir::new(folder)
        .into_iter()
        .flatten()
        .map(walkdir::DirEntry::into_path);
    all.filter(|file| file.extension().is_some_and(|kind| kind == "chunk"))
        .collect()
}

pub(crate) fn edit(file: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(file).unwrap();
    change(&mut bytes);
    fs::write(file, bytes).unwrap();
}

pub(crate) fn remove_node(nodes: &Path, name: &str) {
    fs::remove_dir_all(nodes.join(name)).unwrap();
}

/// For a cluster with the default four nodes in each rack.
pub(crate) fn remove_rack(nodes: &Path, rack: &str) {
    for number in 1..=4 {
        remove_node(nodes, &format!("{rack}n{number}"));
    }
}

/// `None` unless it is a chunk's file.
pub(crate) fn stripe_of(file: &Path) -> Option<StripeId> {
    let name = file.file_name()?.to_str()?.strip_suffix(".chunk")?;
    let (stripe, _) = name.split_once('-')?;
    u64::from_str_radix(stripe, 16).ok().map(StripeId)
}

/// A directory that holds something else keeps its node from starting.
pub(crate) fn block_node(nodes: &Path, node: &str) {
    fs::create_dir(nodes.join(node)).unwrap();
    fs::write(nodes.join(node).join("other"), "").unwrap();
}
