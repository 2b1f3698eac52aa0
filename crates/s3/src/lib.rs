//! The S3 gateway.
//!
//! An upload passes through these, in order:
//!
//! 1. `server` accepts the connection and speaks HTTP, over a `socket` that cuts slow clients off.
//! 2. `guard` refuses what s3s would let through, and sets the body aside as a `payload`.
//! 3. s3s checks the signature, with the secret that `access` finds among the `recent` keys, and parses the request.
//! 4. `ops::dispatch` waits for one of the `turns`, and calls the operation, `ops::put`. That gets an `ops::permit` for
//!    the bucket, by the verdict of `access`, and checks with `admission` and `quota` that there is room.
//! 5. `ops::store` streams the `payload` past a `verifier`, and an `ops::cipher` if it has one, to the datapath.
//! 6. `ops::put` gives the bytes their name, in one commit that also confirms the permit.
//! 7. `guard` mends the reply that s3s has written, and the request's `trail` becomes its line in the audit log.
//!
//! Other requests go the same way to their own operation, but their XML bodies go through s3s.

mod access;
mod admission;
mod checksum;
mod client;
mod domains;
mod error;
mod format;
mod guard;
mod horizon;
mod keep_alive;
mod metrics;
mod ops;
mod overrides;
mod payload;
mod quota;
mod recent;
mod server;
mod socket;
mod trail;
mod turns;
mod verifier;

pub use server::{S3Options, S3Server, Security};
