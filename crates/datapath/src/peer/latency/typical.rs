//! How long calls have lately taken, over all nodes. That is the measure by which one is late. Time is an argument.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use tokio::time::Instant;

use crate::peer::disk::Work;

const SAMPLES: usize = 64;
/// Older samples make way for a new one, so that an overload is soon forgotten even with little traffic.
const KEEP: Duration = Duration::from_secs(30);
/// A call that takes no more than this over the others is never late.
const SLACK: Duration = Duration::from_millis(5);
/// For a kind of call that has yet to be answered.
const FIRST_PATIENCE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Operation {
    /// Of one node's own blocks.
    Read,
    /// Of blocks that a node gets from others in turn.
    Sum,
    Append,
    Status,
}

impl Operation {
    /// Healthy nodes pause this long now and then, and their syncs for longer.
    pub(crate) const fn least_patience(self) -> Duration {
        match self {
            Self::Append => Duration::from_millis(50),
            Self::Read | Self::Sum | Self::Status => Duration::from_millis(25),
        }
    }
}

/// Calls that should take about equally long.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Kind {
    pub(super) operation: Operation,
    /// Sizes within a factor of four share one.
    size_class: u32,
    /// Background work is made to wait, so its times count against nobody.
    pub(super) work: Work,
}

impl Kind {
    pub(crate) fn new(operation: Operation, blocks: usize) -> Self {
        Self {
            operation,
            size_class: blocks.max(1).ilog(4),
            work: Work::ForClient,
        }
    }

    pub(crate) fn for_work(self, work: Work) -> Self {
        Self { work, ..self }
    }
}

#[derive(Default)]
pub(super) struct Typical(BTreeMap<Kind, Recent>);

#[derive(Default)]
struct Recent {
    /// When each call ended and how long it took, the oldest first.
    samples: VecDeque<(Instant, Duration)>,
    /// The same durations, the shortest first.
    sorted: Vec<Duration>,
}

impl Recent {
    fn percentile(&self, percent: usize) -> Duration {
        self.sorted[(self.sorted.len() - 1) * percent / 100]
    }
}

impl Typical {
    pub(super) fn add(&mut self, kind: Kind, took: Duration, now: Instant) {
        let Recent { samples, sorted } = self.0.entry(kind).or_default();
        while let Some(&(ended, oldest)) = samples.front()
            && (samples.len() == SAMPLES || now > ended + KEEP)
        {
            samples.pop_front();
            sorted.remove(sorted.partition_point(|&other| other < oldest));
        }
        samples.push_back((now, took));
        sorted.insert(sorted.partition_point(|&other| other < took), took);
    }

    /// Healthy nodes are late too, but seldom.
    pub(super) fn is_late(&self, kind: Kind, took: Duration) -> bool {
        let recent = self.0.get(&kind);
        recent.is_some_and(|recent| took > 4 * recent.percentile(50) + SLACK)
    }

    /// After this long a call is overdue. It grows with the calls' spread, which is wide under load.
    pub(super) fn patience(&self, kind: Kind) -> Duration {
        let Some(recent) = self.0.get(&kind) else {
            return FIRST_PATIENCE;
        };
        let by_others = (8 * recent.percentile(50)).max(3 * recent.percentile(90));
        by_others.max(kind.operation.least_patience())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    #[test]
    fn the_measure_follows_all_calls_of_a_size_and_not_the_odd_one() {
        let small = Kind::new(Operation::Read, 1);
        let large = Kind::new(Operation::Read, 64);
        let mut typical = Typical::default();
        let now = Instant::now();
        for call in 0..200 {
            typical.add(small, if call % 20 == 0 { 400 * MS } else { MS }, now);
            typical.add(large, 20 * MS, now);
        }
        assert_eq!(typical.patience(small), 25 * MS);
        assert_eq!(typical.patience(large), 160 * MS);
        assert!(typical.is_late(small, 20 * MS) && !typical.is_late(large, 20 * MS));

        for _ in 0..SAMPLES {
            typical.add(small, 400 * MS, now);
        }
        assert!(!typical.is_late(small, 400 * MS));

        typical.add(small, MS, now + 2 * KEEP);
        assert_eq!(typical.patience(small), 25 * MS);
    }
}
