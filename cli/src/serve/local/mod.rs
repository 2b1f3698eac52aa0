//! A whole cluster in one process. Its nodes talk over real loopback sockets, with TLS.

mod cluster;
mod config;
mod nodes;

pub(crate) use cluster::LocalCluster;
pub(crate) use config::LocalConfig;
pub(crate) use nodes::Nodes;
