//! The S3 gateway.
//!
//! A request passes from the `server` through the `guard`, which refuses what s3s would let through, to s3s, which
//! checks its signature and parses it, and then to `ops`, which holds S3's semantics. An upload's bytes go
//! round s3s, as a `payload`.

mod access;
mod checksum;
mod error;
mod format;
mod guard;
mod metrics;
mod ops;
mod overrides;
mod payload;
mod server;
mod socket;
mod verifier;

pub use server::{S3Options, S3Server};
