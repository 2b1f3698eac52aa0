//! Finds the cluster that a command is for.

use anyhow::{Result, anyhow};
use reweave_types::RootKey;

use super::{client::Client, kubernetes};
use crate::locations::DEFAULT_ADMIN_ADDRESS;

/// Where the cluster is.
#[derive(clap::Args)]
pub(crate) struct Target {
    /// The cluster's admin address, or for a server the HOST:PORT on which to serve it [default: REWEAVE_ADMIN, else through the kubeconfig, else 127.0.0.1:9001]
    #[arg(long, global = true, value_name = "URL")]
    pub(crate) admin: Option<String>,
    #[command(flatten)]
    pub(crate) kubernetes: kubernetes::ClusterOptions,
}

impl Target {
    pub(crate) async fn client(&self) -> Result<Client> {
        if let Some(address) = &self.admin {
            return direct_client(address);
        }

        let must_use_kubernetes = is_kubectl_plugin() || self.kubernetes.is_given();
        if !must_use_kubernetes && let Some(address) = address_from_environment() {
            return direct_client(&address);
        }

        match self.kubernetes.candidates().await {
            Ok(clusters) if must_use_kubernetes || !clusters.is_empty() => {
                let cluster = kubernetes::Cluster::only(clusters)?;
                let root = cluster.root_key().await?;
                let address = cluster.tunnel().await?;
                Client::new(&address, root)
            }
            Err(error) if must_use_kubernetes => Err(error),
            // Many people have a kubeconfig that has nothing to do with Reweave.
            _ => direct_client(DEFAULT_ADMIN_ADDRESS),
        }
    }
}

fn is_kubectl_plugin() -> bool {
    std::env::args_os().next().is_some_and(|name| name == "kubectl reweave")
}

fn address_from_environment() -> Option<String> {
    std::env::var("REWEAVE_ADMIN")
        .ok()
        .filter(|address| !address.is_empty())
}

fn direct_client(address: &str) -> Result<Client> {
    let root = RootKey::required().map_err(|error| anyhow!(error))?;
    Client::new(address, root)
}
