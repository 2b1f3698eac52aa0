//! Removes the scheduled backups that newer ones have replaced.

use reweave_catalog::records::Time;

use super::place::{Place, timestamp};
use crate::state::Held;

/// A store that refuses this many deletes is asked no more until the next backup.
const MAX_REFUSALS: usize = 8;

/// Deletes all but the newest `keep` of `names`, which are in order.
///
/// A store may refuse, as one with object lock is meant to. That costs only its room, so it fails no backup.
pub(super) async fn prune(folder: &Place, mut names: Vec<String>, keep: usize, hold: Option<&Held>) {
    // The backups from before a hold are those that the user may still choose instead.
    if let Some(hold) = hold {
        let since = timestamp(Time(hold.since));
        names.retain(|name| name.get(..since.len()).is_some_and(|made| *made > *since));
    }

    // The oldest go first, as their locks end first.
    let mut refusals = Vec::new();
    for name in &names[..names.len().saturating_sub(keep)] {
        refusals.extend(folder.child(name).delete().await.err());
        if refusals.len() == MAX_REFUSALS {
            break;
        }
    }
    if let Some(refusal) = refusals.first() {
        tracing::warn!("old backups stay: {refusal}");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_oldest_go_but_none_from_before_a_hold_and_a_refusal_stops_no_others() {
        const HOUR: u64 = 3_600_000;
        let dir = tempfile::tempdir().unwrap();
        let folder = Place::parse(dir.path().to_str().unwrap(), |_| None).unwrap();
        let names: Vec<_> = (0..6).map(|hour| timestamp(Time(hour * HOUR)) + "-1.backup").collect();
        // Even root cannot unlink a directory.
        std::fs::create_dir(dir.path().join(&names[0])).unwrap();
        for name in &names[1..] {
            std::fs::write(dir.path().join(name), "").unwrap();
        }
        let left = || Vec::from_iter((0..6).filter(|&hour| dir.path().join(&names[hour]).exists()));

        let hold = Held {
            cause: String::new(),
            since: 2 * HOUR,
        };
        prune(&folder, names.clone(), 1, Some(&hold)).await;
        assert_eq!(left(), [0, 1, 2, 5]);
        prune(&folder, names.clone(), 1, None).await;
        assert_eq!(left(), [0, 5]);
    }
}
