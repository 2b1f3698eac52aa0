//! The S3 gateway.
//!
//! An upload passes through these, in order:
//!
//! 1. `server` accepts the connection and speaks HTTP, over a `socket` that cuts slow clients off.
//! 2. `guard` refuses what s3s would let through, and sets the body aside as a `payload`.
//! 3. s3s checks the signature, with the secret that `access` finds, and parses the request.
//! 4. `ops::dispatch` calls the operation, `ops::put`, which checks the caller's right in the bucket, and
//!    with `admission` that the catalogue is not full.
//! 5. `ops::store` streams the `payload` past a `verifier` to the datapath, until it is a durable blob.
//! 6. `ops::put::commit_object` gives the blob its name, in one commit to the catalogue.
//! 7. `guard` mends the reply that s3s has written.
//!
//! Other requests go the same way to their own operation, but their XML bodies go through s3s.

mod access;
mod admission;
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
