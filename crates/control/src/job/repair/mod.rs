//! Gives chunks new files. Repairs, drains, rebalances and the end of a scrub all run this, and differ in which chunks
//! they are after. `run` repeats these steps until the job wants no more:
//!
//! 1. `goal` says which chunks of each stripe the job wants. Those stripes are sealed.
//! 2. `plans` has each chunk patched (`patch`), rebuilt or copied, by the planner's trees.
//! 3. `dispatch` starts the plans, in the order that `schedule` gives, as their links and nodes have room.
//! 4. `attempt` has the nodes run one plan, held to the job's limit by `meter`, and commits the new files.
//! 5. If a plan fails, `diagnose` finds the cause, and `history` keeps the next plans away from it.
//!
//! Meanwhile `trips` times the plans, and `speeds` learns from that which links are slow. If they change, so do the plans.
//!
//! Then `salvage` saves what it can of stripes that are past repair, and a rebalance evens out the nodes (`level`).
//! A job that still wants chunks fails, and `explain` says why.
//!
//! A repair starts unaided when `Monitor::observe` has found a volume silent, `Health::overdue` stops waiting for it,
//! and `job::automatic` queues a job. The nodes' side of a plan is in the datapath's `plan` module.

mod attempt;
mod backlog;
mod diagnose;
mod dispatch;
mod dry_run;
mod explain;
mod goal;
mod history;
mod level;
mod links;
mod meter;
mod patch;
mod plans;
mod run;
mod salvage;
mod schedule;
mod site;
mod speeds;
mod steps;
mod trips;

pub(super) use plans::count_work;
pub(super) use run::run;
