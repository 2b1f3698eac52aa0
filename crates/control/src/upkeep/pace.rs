//! How soon a chore may be done again.

use std::time::Duration;

use reweave_catalog::Revision;
use tokio::time::Instant;

/// After members are defragmented, etcd is left to serve for this many times as long as that took.
pub(super) const REST_FACTOR: u32 = 4;
const LEAST_REST_AFTER_FAILURE: Duration = Duration::from_secs(30);
/// One commit can free much, as a delete of a range does. So after this long even one is reason enough.
const LULL: Duration = Duration::from_secs(300);

/// Paces a chore whose gain etcd cannot tell beforehand. It is done once, and again only after some change and a rest.
#[derive(Default)]
pub(super) struct Pace {
    last: Option<Done>,
}

struct Done {
    revision: Revision,
    rest_until: Instant,
}

impl Pace {
    pub(super) fn is_due(&self, revision: Revision, commits: u64, now: Instant) -> bool {
        // A store that was restored has a lower revision.
        let is_due = |last: &Done| revision.0.abs_diff(last.revision.0) >= commits && now >= last.rest_until;
        self.last.as_ref().is_none_or(is_due)
    }

    /// Whether it has long been put off for too few commits. The first `own_commits` are the chore's own.
    pub(super) fn is_overdue(&self, revision: Revision, own_commits: u64, now: Instant) -> bool {
        let has_waited = self.last.as_ref().is_none_or(|last| now >= last.rest_until + LULL);
        has_waited && self.is_due(revision, own_commits + 1, now)
    }

    pub(super) fn done(&mut self, revision: Revision, rest_until: Instant) {
        self.last = Some(Done { revision, rest_until });
    }
}

/// A defragmentation that fails may have stalled its member all the same. It is tried again, but after a rest.
#[derive(Default)]
pub(super) struct Setback {
    rest_until: Option<Instant>,
}

impl Setback {
    pub(super) fn note(&mut self, began: Instant, now: Instant) {
        let rest = (now - began) * REST_FACTOR;
        self.rest_until = Some(now + rest.max(LEAST_REST_AFTER_FAILURE));
    }

    pub(super) fn is_over(&self, now: Instant) -> bool {
        self.rest_until.is_none_or(|until| now >= until)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_catalogue_is_defragmented_once_until_something_changes() {
        let began = Instant::now();
        let rested = began + Duration::from_secs(10);
        let mut pace = Pace::default();
        assert!(pace.is_due(Revision(5), 1, began));
        pace.done(Revision(5), rested);
        assert!(!pace.is_due(Revision(5), 1, rested));
        assert!(!pace.is_due(Revision(6), 1, began));
        assert!(!pace.is_due(Revision(6), 2, rested));
        assert!(pace.is_due(Revision(6), 1, rested));
    }

    #[test]
    fn after_a_lull_any_commit_but_its_own_is_enough() {
        let rested = Instant::now();
        let mut pace = Pace::default();
        pace.done(Revision(5), rested);
        assert!(!pace.is_overdue(Revision(8), 2, rested + LULL / 2));
        assert!(!pace.is_overdue(Revision(7), 2, rested + LULL * 100));
        assert!(pace.is_overdue(Revision(8), 2, rested + LULL));
    }

    #[test]
    fn a_failure_is_followed_by_a_rest_however_quick_it_was() {
        let began = Instant::now();
        let after = |seconds| began + Duration::from_secs(seconds);
        for (failed, rested) in [(0, 30), (600, 3000)] {
            let mut setback = Setback::default();
            assert!(setback.is_over(began));
            setback.note(began, after(failed));
            assert!(!setback.is_over(after(rested - 1)));
            assert!(setback.is_over(after(rested)));
        }
    }
}
