//! A file's name says what it holds, so a list of names is all that it takes to find the newest state.

use std::{fmt, str::FromStr};

use reweave_catalog::{Revision, records::Timeline};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct FileName {
    pub(super) timeline: Timeline,
    pub(super) kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Journal(Segment),
    /// Some of a snapshot's entries.
    Part {
        snapshot: SnapshotId,
        number: u64,
    },
    /// Written last, when the snapshot is whole.
    Snapshot(Snapshot),
}

/// Every commit after one revision, up to and including another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Segment {
    pub(super) after: Revision,
    pub(super) through: Revision,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct SnapshotId(pub(super) u64);

/// A pass over a catalogue that went on changing. Each key is as it was at some revision from `from` to `until`. So
/// with the journal from the first to the second, or further, it gives a state that the catalogue really had.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Snapshot {
    pub(super) from: Revision,
    pub(super) until: Revision,
    pub(super) id: SnapshotId,
    pub(super) parts: u64,
}

impl Snapshot {
    pub(super) fn parts(self, timeline: Timeline) -> impl Iterator<Item = FileName> {
        let snapshot = self.id;
        (0..self.parts).map(move |number| FileName {
            timeline,
            kind: Kind::Part { snapshot, number },
        })
    }
}

impl FileName {
    pub(super) fn segment(self) -> Option<Segment> {
        match self.kind {
            Kind::Journal(segment) => Some(segment),
            _ => None,
        }
    }

    pub(super) fn snapshot(self) -> Option<Snapshot> {
        match self.kind {
            Kind::Snapshot(snapshot) => Some(snapshot),
            _ => None,
        }
    }
}

impl fmt::Display for FileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (word, numbers) = match self.kind {
            Kind::Journal(Segment { after, through }) => ("journal", vec![after.0, through.0]),
            Kind::Part { snapshot, number } => ("part", vec![snapshot.0, number]),
            Kind::Snapshot(Snapshot { from, until, id, parts }) => ("snapshot", vec![from.0, until.0, id.0, parts]),
        };
        write!(f, "{:016x}-{word}", self.timeline.0)?;
        numbers.iter().try_for_each(|number| write!(f, "-{number:016x}"))
    }
}

impl FromStr for FileName {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let hex = |digits: &str| u64::from_str_radix(digits, 16).map_err(drop);
        let mut fields = text.split('-');
        let timeline = Timeline(hex(fields.next().ok_or(())?)?);
        let word = fields.next().ok_or(())?;
        let numbers: Vec<u64> = fields.map(hex).collect::<Result<_, _>>()?;

        let kind = match (word, &numbers[..]) {
            ("journal", &[after, through]) if after < through => Kind::Journal(Segment {
                after: Revision(after),
                through: Revision(through),
            }),
            ("part", &[snapshot, number]) => Kind::Part {
                snapshot: SnapshotId(snapshot),
                number,
            },
            ("snapshot", &[from, until, id, parts]) if from < until => Kind::Snapshot(Snapshot {
                from: Revision(from),
                until: Revision(until),
                id: SnapshotId(id),
                parts,
            }),
            _ => return Err(()),
        };
        let name = Self { timeline, kind };
        if name.to_string() == text { Ok(name) } else { Err(()) }
    }
}
