//! The planner's tests, as one program.
#![allow(clippy::unwrap_used)]

mod case;
mod level;
mod optimum;
mod papers;
mod rebuild;
mod symbols;
mod zones;
