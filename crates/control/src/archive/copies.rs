//! Which volumes have which files, as far as the coordinator knows. Nothing here does I/O.

use std::collections::{BTreeMap, BTreeSet};

use reweave_catalog::records::Timeline;
use reweave_datapath::Members;
use reweave_types::VolumeId;

use super::{
    holders::{Volumes, are_enough},
    name::FileName,
    sets::Names,
};

#[derive(Default)]
pub(super) struct Copies(BTreeMap<FileName, File>);

#[derive(Clone, Default)]
pub(super) struct File {
    pub(super) bytes: u64,
    /// As far as is known.
    pub(super) good: Volumes,
    pub(super) damaged: Volumes,
}

impl File {
    pub(super) fn volumes(&self) -> impl Iterator<Item = VolumeId> {
        self.good.union(&self.damaged).copied()
    }

    pub(super) fn is_safe(&self, members: &Members) -> bool {
        are_enough(members, self.good.iter().copied())
    }

    fn is_on(&self, volume: VolumeId) -> bool {
        self.good.contains(&volume) || self.damaged.contains(&volume)
    }
}

impl Copies {
    pub(super) fn get(&self, name: FileName) -> File {
        self.0.get(&name).cloned().unwrap_or_default()
    }

    pub(super) fn iter(&self) -> impl DoubleEndedIterator<Item = (FileName, &File)> {
        self.0.iter().map(|(&name, file)| (name, file))
    }

    pub(super) fn on(&self, volume: VolumeId) -> BTreeSet<FileName> {
        let files = self.iter().filter(|(_, file)| file.is_on(volume));
        files.map(|(name, _)| name).collect()
    }

    pub(super) fn newest_timeline(&self) -> Option<Timeline> {
        self.0.last_key_value().map(|(name, _)| name.timeline)
    }

    /// The journal's file that ends last, of the newest of the chosen timelines that has one.
    pub(super) fn last_journal(&self, is_chosen: impl Fn(Timeline) -> bool) -> Option<FileName> {
        let chosen = self.0.keys().filter(|name| is_chosen(name.timeline));
        let ends = chosen.filter_map(|&name| Some((name.timeline, name.segment()?.through, name)));
        ends.max().map(|(_, _, name)| name)
    }

    /// The files of a timeline that pass a test.
    pub(super) fn names(&self, timeline: Timeline, passes: impl Fn(&File) -> bool) -> Names {
        let files = self.iter().filter(|(_, file)| passes(file));
        Names::new(timeline, files.map(|(name, _)| name))
    }

    pub(super) fn note_written(&mut self, name: FileName, volume: VolumeId, bytes: u64) {
        let file = self.0.entry(name).or_default();
        file.bytes = bytes;
        file.damaged.remove(&volume);
        file.good.insert(volume);
    }

    /// A listing cannot show that a damaged copy is good again, but does show that an empty one is not.
    pub(super) fn note_listed(&mut self, name: FileName, volume: VolumeId, bytes: u64) {
        let file = self.0.entry(name).or_default();
        file.bytes = file.bytes.max(bytes);
        if !file.damaged.contains(&volume) {
            file.good.insert(volume);
        }
        if bytes == 0 {
            self.note_damaged(name, volume);
        }
    }

    pub(super) fn note_damaged(&mut self, name: FileName, volume: VolumeId) {
        if let Some(file) = self.0.get_mut(&name)
            && file.good.remove(&volume)
        {
            file.damaged.insert(volume);
        }
    }

    pub(super) fn forget(&mut self, name: FileName, volume: VolumeId) {
        let Some(file) = self.0.get_mut(&name) else { return };
        file.good.remove(&volume);
        file.damaged.remove(&volume);
        if file.volumes().next().is_none() {
            self.0.remove(&name);
        }
    }
}
