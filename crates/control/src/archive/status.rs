//! The archive at a glance. Nothing here does I/O.

use std::{fmt, time::Duration};

use reweave_types::Size;
use serde::{Deserialize, Serialize};

use super::{
    copies::{Copies, File},
    progress::Progress,
};
use crate::state::Health;

/// A flush is due every second.
const LATE_AFTER: Duration = Duration::from_secs(15);

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct ArchiveStatus {
    /// How long the oldest commit that it lacks has waited. `None` while there is no whole archive.
    pub age_seconds: Option<u64>,
    /// The fewest copies that any of its files has.
    pub copies: u64,
    /// Of all copies.
    pub bytes: u64,
    /// Why it is off, missing, late or short of copies.
    pub problem: Option<String>,
}

impl fmt::Display for ArchiveStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.age_seconds {
            Some(age) => write!(f, "{age} s behind, {} copies, {} in all", self.copies, Size(self.bytes))?,
            None => write!(f, "none")?,
        }
        match &self.problem {
            Some(problem) => write!(f, "; {problem}"),
            None => Ok(()),
        }
    }
}

impl ArchiveStatus {
    pub(super) fn of(health: &Health, copies: &Copies, progress: &Progress, wanted: usize) -> Self {
        let all_copies = |file: &File| file.bytes.saturating_mul(file.volumes().count() as u64);
        let bytes = copies
            .iter()
            .map(|(_, file)| all_copies(file))
            .fold(0, u64::saturating_add);
        let failure = progress.journal_failure.as_ref().or(progress.snapshot_failure.as_ref());

        let fewest = (1..=wanted).rfind(|&least| is_whole(health, copies, progress, least));
        let Some(fewest) = fewest.filter(|_| progress.off.is_none()) else {
            let cause = progress.off.or(failure.map(String::as_str));
            return Self {
                bytes,
                problem: Some(cause.unwrap_or("its snapshot has not been written yet").into()),
                ..Self::default()
            };
        };

        let age = progress.behind_since.map_or(Duration::ZERO, |since| since.elapsed());
        let needed = health.members.cluster.settings.code.parity_chunks() + 1;
        let problem = if age >= LATE_AFTER {
            Some(
                failure
                    .map_or("it cannot keep up with the commits", String::as_str)
                    .into(),
            )
        } else if fewest < needed {
            Some(format!(
                "some of its files have only {fewest} of {needed} copies in reach"
            ))
        } else {
            progress.snapshot_failure.clone()
        };
        Self {
            age_seconds: Some(age.as_secs()),
            copies: fewest as u64,
            bytes,
            problem,
        }
    }
}

/// Whether the files that have at least so many copies in reach give all that the journal has.
fn is_whole(health: &Health, copies: &Copies, progress: &Progress, least: usize) -> bool {
    let Some(timeline) = progress.timeline else {
        return false;
    };
    let has_enough = |file: &File| file.good.iter().filter(|&&volume| health.is_up(volume)).count() >= least;
    let set = copies.names(timeline, has_enough).newest_set();
    set.is_some_and(|set| set.reach >= progress.head)
}
