//! What the stories are told with. `main.rs` says what each file is for.

pub(crate) mod catalog;
pub(crate) mod clients;
pub(crate) mod coordinator;
pub(crate) mod disk;
pub(crate) mod faults;
pub(crate) mod garble;
pub(crate) mod limps;
pub(crate) mod network;
pub(crate) mod objects;
pub(crate) mod oracle;
mod referee;
pub(crate) mod s3;
pub(crate) mod secrecy;
pub(crate) mod shape;
pub(crate) mod tenant;
pub(crate) mod usage;
pub(crate) mod world;
