//! How many of a plan's slices may be under way.
//!
//! A plan needs several links at once. If it kept all its slices queued, TCP would share out each link by itself, and
//! plans that lost on one link would leave their others idle. With short queues, plans go in step and links stay full.
//! In step, though, a link that falls behind could never catch up, so its plans may have a few more under way.

use std::{collections::VecDeque, ops::RangeInclusive, time::Duration};

use tokio::time::Instant;

/// A slice that takes longer than this has stood in a queue.
const PROMPT: Duration = Duration::from_millis(50);
/// Slices beyond its size. More only lengthen the queues.
const MOST_CATCHING_UP: u64 = 4;

pub(super) struct Window {
    size: usize,
    sizes: RangeInclusive<usize>,
    /// When each slice that is under way was let go.
    began: VecDeque<Instant>,
}

impl Window {
    pub(super) fn new(sizes: RangeInclusive<usize>) -> Self {
        Self {
            size: *sizes.start(),
            sizes,
            began: VecDeque::new(),
        }
    }

    /// For a plan whose links are `lag` slices behind.
    pub(super) fn has_room(&self, lag: u64) -> bool {
        let catching_up = lag.div_ceil(2).min(MOST_CATCHING_UP) as usize;
        self.began.len() < self.size + catching_up
    }

    pub(super) fn is_empty(&self) -> bool {
        self.began.is_empty()
    }

    pub(super) fn begin(&mut self, now: Instant) {
        self.began.push_back(now);
    }

    /// The oldest slice has arrived.
    pub(super) fn end(&mut self, now: Instant) {
        let prompt = self.began.pop_front().is_some_and(|began| now - began <= PROMPT);
        let size = if prompt {
            self.size + 1
        } else {
            self.size.saturating_sub(1)
        };
        self.size = size.clamp(*self.sizes.start(), *self.sizes.end());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_opens_while_slices_are_prompt_and_closes_while_they_queue() {
        let mut window = Window::new(2..=10);
        let mut now = Instant::now();
        let mut round = |takes: Duration| {
            let mut slices = 0;
            while window.has_room(0) {
                window.begin(now);
                slices += 1;
            }
            now += takes;
            for _ in 0..slices {
                window.end(now);
            }
            slices
        };
        assert_eq!([PROMPT; 5].map(&mut round), [2, 4, 8, 10, 10]);
        assert_eq!([2 * PROMPT; 3].map(&mut round), [10, 2, 2]);
    }

    #[test]
    fn a_plan_that_lags_gets_a_few_more_slices() {
        let slices = |lag| {
            let mut window = Window::new(2..=10);
            while window.has_room(lag) {
                window.begin(Instant::now());
            }
            window.began.len()
        };
        assert_eq!([0, 1, 4, u64::MAX].map(slices), [2, 3, 4, 6]);
    }
}
