//! How many reads may go around a node that is only late, and not yet known to be slow. Time is an argument.

use tokio::time::Instant;

const MOST: f64 = 8.0;
const FOR_EACH_READ: f64 = 1.0 / 500.0;
/// So that a gateway with few reads has some too.
const FOR_EACH_SECOND: f64 = 0.5;

pub(super) struct HedgeBudget {
    left: f64,
    counted_until: Instant,
}

impl HedgeBudget {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            left: MOST,
            counted_until: now,
        }
    }

    pub(super) fn add_read(&mut self) {
        self.left = MOST.min(self.left + FOR_EACH_READ);
    }

    pub(super) fn take(&mut self, now: Instant) -> bool {
        let seconds = (now - self.counted_until).as_secs_f64();
        self.counted_until = now;
        self.left = MOST.min(self.left + seconds * FOR_EACH_SECOND);
        let has_one = self.left >= 1.0;
        if has_one {
            self.left -= 1.0;
        }
        has_one
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn if_every_read_is_late_under_one_in_a_hundred_is_hedged() {
        let start = Instant::now();
        let mut budget = HedgeBudget::new(start);
        let hedged = (0..10_000).filter(|&read| {
            budget.add_read();
            budget.take(start + Duration::from_millis(5 * read))
        });
        assert!((20..100).contains(&hedged.count()));
    }
}
