//! Reads snapshots and the journal from whichever copies are sound.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;
use reweave_catalog::{
    Revision,
    records::{Time, Timeline},
};

use super::{
    super::{
        format::{Codec, Logged},
        name::{FileName, Segment},
    },
    sources::{Source, Unread},
};

pub(super) struct Reader {
    pub(super) codec: Codec,
    pub(super) sources: Vec<Source>,
    /// For each file, the places of its volumes in `sources`.
    pub(super) files: BTreeMap<FileName, Vec<usize>>,
    /// The copies that were found not to be whole.
    damaged: Mutex<BTreeSet<(FileName, usize)>>,
    /// The volumes that have failed to answer.
    silent: Mutex<BTreeSet<usize>>,
}

impl Reader {
    pub(super) fn new(codec: Codec, sources: Vec<Source>) -> Self {
        let mut files = BTreeMap::<FileName, Vec<usize>>::new();
        for (place, source) in sources.iter().enumerate() {
            for &name in &source.names {
                files.entry(name).or_default().push(place);
            }
        }
        Self {
            codec,
            sources,
            files,
            damaged: Mutex::default(),
            silent: Mutex::default(),
        }
    }

    pub(super) fn names(&self, timeline: Timeline) -> impl DoubleEndedIterator<Item = FileName> {
        self.files.keys().copied().filter(move |name| name.timeline == timeline)
    }

    /// A line for each volume that had damaged copies, or fell silent.
    pub(super) fn troubles(&self) -> Vec<String> {
        let mut by_volume = BTreeMap::<usize, Vec<FileName>>::new();
        for &(name, place) in self.damaged.lock().iter() {
            by_volume.entry(place).or_default().push(name);
        }
        let describe = |(place, names): (usize, Vec<FileName>)| {
            let label = &self.sources[place].label;
            format!(
                "{label}: {} of its copies are damaged, such as {}",
                names.len(),
                names[0]
            )
        };
        let mut lines: Vec<String> = by_volume.into_iter().map(describe).collect();
        for &place in self.silent.lock().iter() {
            lines.push(format!("{}: it stopped answering", self.sources[place].label));
        }
        lines
    }

    /// The volumes that have the file. Each try of a silent one takes a timeout, so those come last.
    fn places(&self, name: FileName) -> Vec<usize> {
        let silent = self.silent.lock();
        let mut places = self.files.get(&name).cloned().unwrap_or_default();
        places.sort_by_key(|place| silent.contains(place));
        places
    }

    /// The first copy that is whole.
    pub(super) async fn whole(&self, name: FileName) -> Option<Vec<u8>> {
        for place in self.places(name) {
            if let Some((bytes, true)) = self.copy(name, place).await {
                return Some(bytes);
            }
        }
        None
    }

    /// With whether it is whole.
    async fn copy(&self, name: FileName, place: usize) -> Option<(Vec<u8>, bool)> {
        let bytes = match self.sources[place].read(name).await {
            Ok(bytes) => Some(bytes),
            Err(Unread::Damaged) => None,
            Err(Unread::Silent) => {
                self.silent.lock().insert(place);
                return None;
            }
        };
        let is_whole = bytes.as_ref().is_some_and(|bytes| self.codec.is_whole(name, bytes));
        if !is_whole {
            self.damaged.lock().insert((name, place));
        }
        Some((bytes?, is_whole))
    }

    pub(super) fn journal(&self, timeline: Timeline, after: Revision) -> Replay<'_> {
        let segments = self.names(timeline).rev();
        Replay {
            reader: self,
            timeline,
            reached: after,
            time: Time(0),
            ahead: segments.filter_map(|name| Some((name.segment()?, name))).collect(),
            at_hand: Vec::new(),
        }
    }
}

/// A walk along the journal, which ends at its first gap.
pub(super) struct Replay<'a> {
    reader: &'a Reader,
    timeline: Timeline,
    pub(super) reached: Revision,
    /// Of that revision.
    pub(super) time: Time,
    /// The files that begin after it, with the first of them last.
    ahead: Vec<(Segment, FileName)>,
    /// Those that have the next commit.
    at_hand: Vec<(Segment, FileName)>,
}

impl Replay<'_> {
    /// Gives `apply` the next commits, at most a file's worth. False at the end.
    pub(super) async fn step(&mut self, mut apply: impl FnMut(&Logged<'_>)) -> bool {
        let before = self.reached;
        while let Some(next) = self.ahead.pop_if(|(segment, _)| segment.after <= before) {
            self.at_hand.push(next);
        }
        self.at_hand.retain(|(segment, _)| segment.through > before);
        self.at_hand
            .sort_by_key(|(segment, _)| std::cmp::Reverse(segment.through));

        // Copies that are damaged in different places can make up for each other.
        for (_, name) in self.at_hand.clone() {
            for place in self.reader.places(name) {
                if let Some((bytes, _)) = self.reader.copy(name, place).await {
                    self.advance(&bytes, &mut apply);
                }
                if self.reached > before {
                    return true;
                }
            }
        }
        false
    }

    fn advance(&mut self, file: &[u8], apply: &mut impl FnMut(&Logged<'_>)) {
        for run in self.reader.codec.decode_runs(self.timeline, file) {
            let Revision(reached) = self.reached;
            if run.after > reached || run.through() <= self.reached {
                continue;
            }
            for commit in run.commits.iter().filter(|commit| commit.revision > reached) {
                apply(commit);
            }
            self.reached = run.through();
            self.time = run.time;
        }
    }
}
