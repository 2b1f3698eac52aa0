//! Commands that host the control loop, and the certificates that they need.

pub(crate) mod certs;
mod control_loop;
pub(crate) mod coordinator;
pub(crate) mod dev;
pub(crate) mod local;
pub(crate) mod options;
mod private_file;
pub(crate) mod tenancy;
