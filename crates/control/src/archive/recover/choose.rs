//! Finds the newest state that the volumes can give, by reading all that it takes.

use std::collections::BTreeSet;

use itertools::Itertools;
use reweave_catalog::{
    Revision,
    records::{Time, Timeline},
};

use super::{
    super::name::{FileName, Kind, Snapshot},
    read::Reader,
};
use crate::error::ControlError;

pub(super) struct Choice {
    pub(super) timeline: Timeline,
    pub(super) snapshot: Snapshot,
    pub(super) reach: Revision,
    pub(super) time: Time,
}

/// `wanted` is the count of a timeline. All that is newer than the choice, and of no use, is added to `skipped`.
pub(super) async fn newest(
    reader: &Reader,
    wanted: Option<u64>,
    skipped: &mut Vec<String>,
) -> Result<Choice, ControlError> {
    let all = timelines(reader);
    let is_wanted = |timeline: &Timeline| wanted.is_none_or(|count| timeline.count() == count);
    if let Some(count) = wanted
        && !all.iter().any(is_wanted)
    {
        let counts: Vec<u64> = all.into_iter().map(Timeline::count).dedup().collect();
        let why = format!("the volumes have no timeline {count}, only {counts:?}");
        return Err(ControlError::NotFound(why));
    }

    let mut faults = Vec::new();
    for timeline in all.into_iter().rev().filter(is_wanted) {
        let count = timeline.count();
        let snapshots: Vec<Snapshot> = reader
            .names(timeline)
            .rev()
            .filter_map(|name| name.snapshot())
            .collect();
        if has_unfinished_snapshot(reader, timeline, &snapshots) {
            faults.push(format!("a snapshot of timeline {count}, which was not finished"));
        }
        for snapshot in snapshots {
            match check(reader, timeline, snapshot).await {
                Ok(choice) => {
                    skipped.extend(faults);
                    skipped.extend(journal_beyond(reader, &choice));
                    return Ok(choice);
                }
                Err(why) => {
                    let Revision(from) = snapshot.from;
                    faults.push(format!("the snapshot of timeline {count} from revision {from}: {why}"));
                }
            }
        }
        faults.push(format!("the files {:016x}-*, which give no whole state", timeline.0));
    }
    Err(ControlError::NotFound(format!(
        "the archive has no whole state (skipped {}); attach the cluster's other volumes, or restore a backup",
        faults.join("; ")
    )))
}

/// In order.
pub(super) fn timelines(reader: &Reader) -> BTreeSet<Timeline> {
    reader.files.keys().map(|name| name.timeline).collect()
}

/// Whether any file speaks of a later commit than the choice reaches.
pub(super) fn is_outrun(reader: &Reader, choice: &Choice) -> bool {
    let ends = reader.files.keys().filter_map(|name| match name.kind {
        Kind::Journal(segment) => Some((name.timeline, segment.through)),
        Kind::Snapshot(snapshot) => Some((name.timeline, snapshot.until)),
        Kind::Part { .. } => None,
    });
    ends.max() > Some((choice.timeline, choice.reach))
}

async fn check(reader: &Reader, timeline: Timeline, snapshot: Snapshot) -> Result<Choice, String> {
    let mut journal = reader.journal(timeline, snapshot.from);
    while journal.step(|_| {}).await {}
    if journal.reached < snapshot.until {
        return Err(format!("its journal breaks off at revision {}", journal.reached.0));
    }
    // Only the checksum in the snapshot's own file shows that its name, and so all that is known of it, is right.
    let kind = Kind::Snapshot(snapshot);
    for name in snapshot.parts(timeline).chain([FileName { timeline, kind }]) {
        if reader.whole(name).await.is_none() {
            return Err(format!("every copy of {name} is damaged or missing"));
        }
    }
    Ok(Choice {
        timeline,
        snapshot,
        reach: journal.reached,
        time: journal.time,
    })
}

fn has_unfinished_snapshot(reader: &Reader, timeline: Timeline, finished: &[Snapshot]) -> bool {
    reader.names(timeline).any(|name| match name.kind {
        Kind::Part { snapshot, .. } => finished.iter().all(|finished| finished.id != snapshot),
        _ => false,
    })
}

fn journal_beyond(reader: &Reader, choice: &Choice) -> Option<String> {
    let segments = reader.names(choice.timeline).filter_map(|name| name.segment());
    let last = segments.map(|segment| segment.through).max()?;
    (last > choice.reach).then(|| {
        format!(
            "the commits after revision {}, up to {}: the next of them is damaged or missing on every volume",
            choice.reach.0, last.0
        )
    })
}
