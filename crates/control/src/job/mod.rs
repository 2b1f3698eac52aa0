//! Background work. A job is kept in the catalogue, so the next coordinator resumes it, and it finds what is left to
//! do by looking at the stripes, not by remembering.

mod compact;
mod evacuate;
mod model;
mod queue;
mod repair;
mod runner;
mod scrub;
mod throttle;

pub(crate) use board::Jobs;
pub use model::{Job, JobKind, JobSpec, LinkBytes, Phase, Report};
use queue as board;
use repair::{goal, level, run as mend, schedule, steps as way};
