//! Which files together give a state of the catalogue, and which are no longer needed. Nothing here does I/O.

use std::collections::BTreeSet;

use reweave_catalog::{Revision, records::Timeline};

use super::name::{FileName, Kind, Segment, Snapshot, SnapshotId};

/// A snapshot with all its parts, and a journal with no gap from its beginning to past its end.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct WholeSet {
    pub(super) snapshot: Snapshot,
    /// The revision of the state that it gives.
    pub(super) reach: Revision,
}

/// The names of some files of one timeline.
pub(super) struct Names {
    timeline: Timeline,
    names: BTreeSet<FileName>,
}

impl Names {
    pub(super) fn new(timeline: Timeline, names: impl IntoIterator<Item = FileName>) -> Self {
        let names = names.into_iter().filter(|name| name.timeline == timeline).collect();
        Self { timeline, names }
    }

    /// In the order in which they begin.
    fn segments(&self) -> impl Iterator<Item = Segment> {
        self.names.iter().filter_map(|name| name.segment())
    }

    /// The set with the newest snapshot, which none reaches further than.
    pub(super) fn newest_set(&self) -> Option<WholeSet> {
        let snapshots = self.names.iter().rev().filter_map(|name| name.snapshot());
        let mut sets = snapshots.map(|snapshot| WholeSet {
            snapshot,
            reach: self.reach(snapshot.from),
        });
        sets.find(|set| {
            let mut parts = set.snapshot.parts(self.timeline);
            set.reach >= set.snapshot.until && parts.all(|part| self.names.contains(&part))
        })
    }

    fn reach(&self, from: Revision) -> Revision {
        let mut reach = from;
        for segment in self.segments() {
            if segment.after > reach {
                break;
            }
            reach = reach.max(segment.through);
        }
        reach
    }

    /// Those of `others` that lie within another segment of these.
    pub(super) fn covered(&self, others: &Self) -> BTreeSet<Segment> {
        let mut own = self.segments().peekable();
        let mut furthest: Option<Segment> = None;
        let mut covered = BTreeSet::new();
        for segment in others.segments() {
            while let Some(next) = own.next_if(|next| next.after <= segment.after) {
                furthest = furthest
                    .filter(|furthest| furthest.through >= next.through)
                    .or(Some(next));
            }
            if furthest.is_some_and(|furthest| furthest != segment && furthest.through >= segment.through) {
                covered.insert(segment);
            }
        }
        covered
    }

    /// The files that neither the snapshot `oldest`, nor a later one, nor the one `under_way` needs.
    pub(super) fn before(&self, oldest: Snapshot, under_way: Option<SnapshotId>) -> impl Iterator<Item = FileName> {
        let snapshots = self.names.iter().filter_map(|name| name.snapshot());
        let later = snapshots.filter(|&snapshot| snapshot >= oldest);
        let kept: BTreeSet<SnapshotId> = later.map(|snapshot| snapshot.id).chain(under_way).collect();
        self.names.iter().copied().filter(move |name| match name.kind {
            Kind::Journal(segment) => segment.through <= oldest.from,
            Kind::Part { snapshot, .. } => !kept.contains(&snapshot),
            Kind::Snapshot(snapshot) => !kept.contains(&snapshot.id),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIMELINE: Timeline = Timeline(1);

    fn name(kind: Kind) -> FileName {
        FileName {
            timeline: TIMELINE,
            kind,
        }
    }

    fn journal(after: u64, through: u64) -> FileName {
        name(Kind::Journal(Segment {
            after: Revision(after),
            through: Revision(through),
        }))
    }

    /// Its two parts, and then its end.
    fn snapshot(from: u64, until: u64) -> Vec<FileName> {
        let snapshot = Snapshot {
            from: Revision(from),
            until: Revision(until),
            id: SnapshotId(from),
            parts: 2,
        };
        let end = name(Kind::Snapshot(snapshot));
        snapshot.parts(TIMELINE).chain([end]).collect()
    }

    /// Where its snapshot begins, and how far it reaches.
    fn newest(files: &[&[FileName]]) -> Option<(u64, u64)> {
        let set = Names::new(TIMELINE, files.concat()).newest_set()?;
        Some((set.snapshot.from.0, set.reach.0))
    }

    #[test]
    fn a_set_needs_every_part_and_the_journal_past_its_snapshot() {
        let old = &snapshot(0, 2)[..];
        let new = &snapshot(5, 8)[..];
        assert_eq!(newest(&[old, &[journal(0, 1)]]), None);
        assert_eq!(newest(&[old, new, &[journal(0, 6), journal(4, 9)]]), Some((5, 9)));
        assert_eq!(newest(&[old, &new[1..], &[journal(0, 6), journal(4, 9)]]), Some((0, 9)));
        assert_eq!(newest(&[old, new, &[journal(0, 7), journal(8, 9)]]), Some((0, 7)));
        assert_eq!(newest(&[old, new, &[journal(0, 3), journal(5, 9)]]), Some((5, 9)));
    }

    #[test]
    fn what_is_dropped_never_shortens_the_newest_set() {
        reweave_types::seed_thread(1);
        let below = |end: u64| reweave_types::random::<u64>() % end;
        let mut dropped = 0;
        for _ in 0..2000 {
            let mut files = Vec::new();
            for _ in 0..8 {
                let after = below(10);
                files.push(journal(after, after + 1 + below(5)));
            }
            for from in [below(3), 3 + below(6)] {
                files.extend(snapshot(from, from + 1 + below(3)));
            }
            let all = Names::new(TIMELINE, files.clone());
            let Some(set) = all.newest_set() else { continue };

            let covered = all.covered(&all);
            let before: Vec<_> = all.before(set.snapshot, None).collect();
            files.retain(|name| !before.contains(name) && name.segment().is_none_or(|one| !covered.contains(&one)));
            dropped += covered.len().min(before.len());
            assert_eq!(Names::new(TIMELINE, files).newest_set(), Some(set));
        }
        assert!(dropped > 1000);
    }
}
