//! Finds the cluster that a command is for.

use std::path::PathBuf;

use anyhow::{Result, anyhow};
use reweave_types::RootKey;

use super::{client::Client, kubernetes};
use crate::{input, locations::DEFAULT_ADMIN_ADDRESS};

/// Where the cluster is.
#[derive(clap::Args)]
pub(crate) struct Target {
    /// The cluster's admin address, or for a server the HOST:PORT on which to serve it [default: REWEAVE_ADMIN, else through the kubeconfig, else 127.0.0.1:9001]
    #[arg(long, global = true, value_name = "URL")]
    pub(crate) admin: Option<String>,
    /// The authority of an https admin address, as PEM [default: the system's]
    #[arg(
        long,
        global = true,
        value_name = "FILE",
        env = "REWEAVE_ADMIN_CA",
        hide_env_values = true
    )]
    admin_ca: Option<PathBuf>,
    #[command(flatten)]
    pub(crate) kubernetes: kubernetes::ClusterOptions,
}

impl Target {
    pub(crate) async fn client(&self) -> Result<Client> {
        if let Some(address) = &self.admin {
            return self.direct_client(address);
        }

        let must_use_kubernetes = is_kubectl_plugin() || self.kubernetes.is_given();
        if !must_use_kubernetes && let Some(address) = address_from_environment() {
            return self.direct_client(&address);
        }

        match self.kubernetes.candidates().await {
            Ok(clusters) if must_use_kubernetes || !clusters.is_empty() => {
                kubernetes::Cluster::only(clusters)?.admin().await
            }
            Err(error) if must_use_kubernetes => Err(error),
            // Many people have a kubeconfig that has nothing to do with Reweave.
            _ => self.direct_client(DEFAULT_ADMIN_ADDRESS),
        }
    }

    fn direct_client(&self, address: &str) -> Result<Client> {
        let root = RootKey::required().map_err(|error| anyhow!(error))?;
        let authority = self.admin_ca.as_ref().map(|path| input::read_text(path, Ok));
        Client::new(address, root, authority.transpose()?)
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
