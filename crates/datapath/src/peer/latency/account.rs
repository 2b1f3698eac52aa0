//! Whether one node, or one volume, is slow. Time is an argument.
//!
//! Each sign of slowness adds to a debt, and each prompt probe pays one point off. Two signs make it slow, and it stays
//! so until it has paid all. So a hiccup is forgotten in a second or two, and long slowness in ten or twenty.

use std::{collections::BTreeMap, time::Duration};

use tokio::time::Instant;

use super::typical::Operation;

/// For an overdue call, or a late probe. One that fails more than one probe in nine never pays that off.
const SIGN: u32 = 8;
const SLOW_FROM: u32 = 2 * SIGN;
/// For one that may or may not have held up a call.
const DOUBT: u32 = 3;
/// Signs add up to no more, and relapses to twice as much.
const MOST_DEBT: u32 = 100;

/// A late call counts two, and a prompt one takes one off. This many make it slow, however well it probes.
const LATE_CALLS: u32 = 12;

/// Slowness is a relapse until it has answered so many calls promptly, and this long has passed.
const PROBATION_CALLS: u32 = 64;
const PROBATION: Duration = Duration::from_secs(3);
/// Signs that go on for this long are no hiccup.
const LASTING: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(super) struct Account {
    debt: u32,
    /// Calls that began before this may have met the same pause, and so count for nothing.
    last_sign: Option<Instant>,
    /// Apart, so that prompt reads do not hide late syncs.
    late_calls: BTreeMap<Operation, LateCalls>,
    spell: Option<Spell>,
    probation: Option<Probation>,
}

#[derive(Default)]
struct LateCalls {
    count: u32,
    last: Option<Instant>,
}

/// A time of slowness, with its relapses.
#[derive(Clone, Copy)]
struct Spell {
    began: Instant,
    /// The debt with which it last became slow.
    first_debt: u32,
}

struct Probation {
    after: Spell,
    until: Instant,
    calls_left: u32,
}

impl Account {
    pub(super) fn is_slow(&self) -> bool {
        self.spell.is_some()
    }

    pub(super) fn is_lastingly_slow(&self) -> bool {
        self.spell
            .is_some_and(|spell| self.last_sign >= Some(spell.began + LASTING))
    }

    pub(super) fn has_debt(&self) -> bool {
        self.debt > 0
    }

    pub(super) fn doubt(&mut self) {
        self.debt = self.debt.max(DOUBT);
    }

    /// A call or a probe that began then is overdue.
    pub(super) fn add_sign(&mut self, began: Instant, now: Instant) {
        if self.last_sign <= Some(began) {
            self.last_sign = Some(now);
            self.debt = self.debt.max(MOST_DEBT.min(self.debt + SIGN));
        }
    }

    pub(super) fn add_late_call(&mut self, operation: Operation, began: Instant, now: Instant) {
        let late = self.late_calls.entry(operation).or_default();
        if late.last > Some(began) {
            return;
        }
        late.last = Some(now);
        late.count += 2;
        if late.count >= LATE_CALLS {
            late.count = 0;
            self.last_sign = Some(now);
            self.debt = self.debt.max(SLOW_FROM);
        }
    }

    pub(super) fn add_prompt_call(&mut self, operation: Operation, now: Instant) {
        if let Some(late) = self.late_calls.get_mut(&operation) {
            late.count = late.count.saturating_sub(1);
        }
        self.probation.take_if(|probation| {
            probation.calls_left = probation.calls_left.saturating_sub(1);
            probation.calls_left == 0 && now >= probation.until
        });
    }

    pub(super) fn add_prompt_probe(&mut self, now: Instant) {
        self.pay(1, now);
    }

    /// Another was late where this one was not, which weighs as much as a sign.
    pub(super) fn add_excuse(&mut self, now: Instant) {
        self.pay(SIGN, now);
    }

    fn pay(&mut self, points: u32, now: Instant) {
        self.debt = self.debt.saturating_sub(points);
        if let Some(spell) = self.spell.take_if(|_| self.debt == 0) {
            self.probation = Some(Probation {
                after: spell,
                until: now + PROBATION,
                calls_left: PROBATION_CALLS,
            });
        }
    }

    /// Takes over a volume's debt, which has turned out to be its node's.
    pub(super) fn take_debt_of(&mut self, volume: &Self) {
        self.debt = self.debt.max(volume.debt);
    }

    pub(super) fn is_due_to_be_slow(&self) -> bool {
        self.debt >= SLOW_FROM && !self.is_slow()
    }

    /// Some disks pass every probe and fail only under load. Each relapse keeps such a one out for twice as long.
    pub(super) fn make_slow(&mut self, now: Instant) {
        let spell = match self.probation.take() {
            Some(Probation { after, .. }) => Spell {
                began: after.began,
                first_debt: 2 * after.first_debt.min(MOST_DEBT),
            },
            None => Spell {
                began: now,
                first_debt: SLOW_FROM,
            },
        };
        self.debt = self.debt.max(spell.first_debt);
        self.spell = Some(spell);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    /// An account, and a clock that each thing that happens to it moves on.
    struct Story {
        account: Account,
        now: Instant,
    }

    impl Story {
        fn new() -> Self {
            Self {
                account: Account::default(),
                now: Instant::now(),
            }
        }

        fn signs(&mut self, count: usize) {
            for _ in 0..count {
                self.account.add_sign(self.now, self.now + 100 * MS);
                self.now += 100 * MS;
                if self.account.is_due_to_be_slow() {
                    self.account.make_slow(self.now);
                }
            }
        }

        fn probes_to_recover(&mut self) -> usize {
            let mut probes = 0;
            while self.account.is_slow() {
                self.now += 100 * MS;
                self.account.add_prompt_probe(self.now);
                probes += 1;
            }
            probes
        }
    }

    #[test]
    fn one_pause_is_one_sign_however_many_calls_it_holds_up() {
        let Story { mut account, now } = Story::new();
        for _ in 0..100 {
            account.add_sign(now, now + 50 * MS);
            account.add_late_call(Operation::Read, now, now + 50 * MS);
        }
        assert!(account.has_debt() && !account.is_due_to_be_slow());
    }

    #[test]
    fn a_hiccup_is_soon_forgotten_and_long_slowness_within_bounds() {
        let mut story = Story::new();
        story.signs(2);
        assert!(story.account.is_slow() && !story.account.is_lastingly_slow());
        assert_eq!(story.probes_to_recover(), 16);

        let mut story = Story::new();
        story.signs(1000);
        assert!(story.account.is_lastingly_slow());
        assert_eq!(story.probes_to_recover(), 100);
    }

    #[test]
    fn relapses_cost_more_until_it_has_served_well() {
        let mut story = Story::new();
        let relapse = |story: &mut Story| {
            story.signs(2);
            story.probes_to_recover()
        };
        assert_eq!([(); 6].map(|()| relapse(&mut story)), [16, 32, 64, 128, 200, 200]);

        for _ in 0..PROBATION_CALLS {
            story.account.add_prompt_call(Operation::Read, story.now + PROBATION);
        }
        assert_eq!(relapse(&mut story), 16);
    }

    #[test]
    fn late_syncs_show_among_prompt_reads_but_the_odd_late_call_does_not() {
        let Story { mut account, mut now } = Story::new();
        let mut calls = |late: Operation, rounds: usize| {
            for _ in 0..rounds {
                account.add_late_call(late, now, now + MS);
                now += MS;
                (0..3).for_each(|_| account.add_prompt_call(Operation::Read, now));
            }
            account.is_due_to_be_slow()
        };
        assert!(!calls(Operation::Read, 1000));
        assert!(calls(Operation::Append, 6));
    }
}
