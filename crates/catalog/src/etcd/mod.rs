//! The store in an etcd cluster.

mod client;
mod commit;
mod dumps;
mod errors;
mod feed;
mod metrics;
mod notes;
mod preference;
mod skim;
mod space;
mod store;
mod upkeep;
mod usage;
mod wire;

pub use client::EtcdTls;
pub use store::Etcd;
pub use upkeep::{EtcdMember, EtcdStatus};
pub use usage::EtcdUsage;
