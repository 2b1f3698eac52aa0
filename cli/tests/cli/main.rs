//! The `reweave` program, run as a user would run it.
#![allow(clippy::unwrap_used)]

mod backups;
mod blocks;
mod damage;
mod day_two;
mod dead_files;
mod dev;
mod durability;
mod formats;
mod harness;
mod logs;
mod methods;
mod metrics;
mod plans;
mod recovery;
mod rewind;
