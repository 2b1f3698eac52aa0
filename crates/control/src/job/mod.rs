//! Background work. A job is kept in the catalogue, so the next coordinator resumes it, and it finds what is left to
//! do by looking at the stripes, not by remembering.

mod attempt;
mod backlog;
mod blame;
mod board;
mod compact;
mod evacuate;
mod failure;
mod goal;
mod level;
mod links;
mod mend;
mod model;
mod patch;
mod plans;
mod runner;
mod salvage;
mod schedule;
mod scrub;
mod throttle;
mod way;

pub(crate) use board::Jobs;
pub use model::{Job, JobKind, JobSpec, LinkBytes, Phase, Report};
