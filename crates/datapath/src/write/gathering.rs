//! Lets the small objects of a few busy clients share a row.
//!
//! A row costs a commit and a sync on each chunk, however little it holds. Many clients fill rows just by waiting for
//! the window, but a few would take turns, with a row each. So after a commit the next row waits briefly for as many
//! objects as were under way. A lone client never waits.

use std::time::Duration;

use tokio::time::Instant;

/// A row with so many objects waits for no more.
const ENOUGH: usize = 4;
const LONGEST_WAIT: Duration = Duration::from_millis(20);

pub(super) struct Gathering {
    expected: usize,
    pub(super) until: Instant,
}

impl Gathering {
    pub(super) fn none() -> Self {
        Self::after_commit(0, Duration::ZERO)
    }

    /// The wait is at most half of the time that the last row took, from its sending to its commit.
    pub(super) fn after_commit(objects_under_way: usize, row_time: Duration) -> Self {
        Self {
            expected: objects_under_way.min(ENOUGH),
            until: Instant::now() + (row_time / 2).min(LONGEST_WAIT),
        }
    }

    pub(super) fn holds_back(&self, objects: usize) -> bool {
        objects < self.expected && Instant::now() < self.until
    }
}
