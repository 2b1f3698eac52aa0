//! Background jobs: starting them, following them, changing them, and saying what they did.

pub(super) mod describe;
pub(crate) mod follow;
pub(crate) mod manage;
pub(crate) mod start;
