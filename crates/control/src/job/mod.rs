//! Background work. A job is kept in the catalogue, so the next coordinator resumes it, and it finds what is left to
//! do by looking at the stripes, not by remembering.
//!
//! People, and `automatic`, put jobs in the `queue`. The `runner` gives each a task, which runs `repair` (also for a
//! rebalance, and through `release` for a drain), `compact` or `scrub`.

mod automatic;
mod compact;
mod context;
mod detailed;
mod drain;
mod evacuate;
mod homecoming;
mod model;
mod queue;
mod release;
mod repair;
mod resource;
mod runner;
mod scrub;
mod throttle;
mod validate;

pub(crate) use automatic::start_scrub_if_due;
pub(crate) use context::{JobContext, Turns};
pub use detailed::DetailedJob;
pub(crate) use drain::seal_for_drains;
pub(crate) use homecoming::{Homecoming, bring_home};
pub use model::{Job, JobKind, JobSpec, LinkBytes, Phase, Report};
pub(crate) use queue::Queue;
pub(crate) use runner::run_jobs;
pub(crate) use throttle::Throttle;
pub(crate) use validate::check_name;
