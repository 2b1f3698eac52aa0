pub(crate) mod run;

use super::{JobSpec, board, evacuate};
