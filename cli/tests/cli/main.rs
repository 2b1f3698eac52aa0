//! The `reweave` program, run as a user would run it.
#![allow(clippy::unwrap_used)]

mod damage;
mod dev;
mod durability;
mod harness;
mod methods;
mod plans;
