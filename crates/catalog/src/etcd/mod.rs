//! The store in an etcd cluster.

mod client;
mod errors;
mod store;
mod upkeep;
mod wire;

pub use client::EtcdTls;
pub use store::Etcd;
pub use upkeep::{EtcdMember, EtcdStatus};
