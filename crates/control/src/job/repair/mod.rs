pub(crate) mod attempt;
pub(crate) mod backlog;
pub(crate) mod diagnose;
pub(crate) mod explain;
pub(crate) mod goal;
pub(crate) mod level;
pub(crate) mod links;
pub(crate) mod patch;
pub(crate) mod plans;
pub(crate) mod run;
pub(crate) mod salvage;
pub(crate) mod schedule;
pub(crate) mod steps;

use self::{diagnose as blame, explain as failure, steps as way};
use super::{JobKind, JobSpec, board, evacuate};
