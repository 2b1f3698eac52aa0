//! Commands that talk to a running cluster's admin API.

pub(crate) mod catalog;
pub(crate) mod job;
pub(crate) mod key;
mod kubernetes;
pub(crate) mod lost;
pub(crate) mod node;
pub(crate) mod status;

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::{Method, StatusCode, Url};
use reweave_types::RootKey;
use serde::{Serialize, de::DeserializeOwned};

pub(crate) const DEFAULT_ADDRESS: &str = "127.0.0.1:9001";

pub(crate) struct Client {
    http: reqwest::Client,
    base: Url,
    root: RootKey,
}

/// The request may not have arrived, and may work later.
#[derive(Debug)]
pub(crate) struct Unreachable(String);

impl std::fmt::Display for Unreachable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

/// The path of one item, whatever its name holds.
fn item(kind: &str, name: &str) -> String {
    format!("{kind}/{}", utf8_percent_encode(name, NON_ALPHANUMERIC))
}

/// Where the cluster is.
#[derive(clap::Args)]
pub(crate) struct Target {
    /// The cluster's admin address, or for a server the HOST:PORT on which to serve it [default: REWEAVE_ADMIN, else through the kubeconfig, else 127.0.0.1:9001]
    #[arg(long, global = true, value_name = "URL")]
    pub(crate) admin: Option<String>,
    #[command(flatten)]
    pub(crate) kubernetes: kubernetes::Choice,
}

impl Target {
    pub(crate) async fn client(&self) -> Result<Client> {
        let plugin = std::env::args_os().next().is_some_and(|name| name == "kubectl reweave");
        let insist = plugin || self.kubernetes.is_given();
        let variable = std::env::var("REWEAVE_ADMIN")
            .ok()
            .filter(|address| !address.is_empty() && !insist);
        let address = self.admin.clone().or(variable);
        if address.is_none() {
            match self.kubernetes.candidates().await {
                Ok(clusters) if insist || !clusters.is_empty() => {
                    let cluster = kubernetes::Cluster::only(clusters)?;
                    let root = cluster.root_key().await?;
                    return Client::new(&cluster.tunnel().await?, root);
                }
                Err(error) if insist => return Err(error),
                // Many people have a kubeconfig that has nothing to do with Reweave.
                _ => {}
            }
        }
        Client::new(
            address.as_deref().unwrap_or(DEFAULT_ADDRESS),
            RootKey::required().map_err(|error| anyhow!(error))?,
        )
    }
}

impl Client {
    pub(crate) fn new(address: &str, root: RootKey) -> Result<Self> {
        let scheme = if address.contains("://") { "" } else { "http://" };
        let base = Url::parse(&format!("{scheme}{}/v1/", address.trim_end_matches('/')));
        let base = base
            .with_context(|| format!("{address:?} is not an admin address; write it like http://{DEFAULT_ADDRESS}"))?;
        // The request carries the root secret, so it goes to no proxy and follows no redirect.
        let mut http = reqwest::Client::builder()
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none());
        if base.scheme() == "http" {
            http = http.tls_certs_only([]);
        }
        Ok(Self {
            http: http
                .connect_timeout(Duration::from_secs(5))
                .read_timeout(Duration::from_secs(60))
                .build()?,
            base,
            root,
        })
    }

    async fn call<T: DeserializeOwned>(&self, method: Method, path: &str, body: Option<&impl Serialize>) -> Result<T> {
        self.send(method, path, body)
            .await?
            .json()
            .await
            .with_context(|| format!("{} is not a Reweave admin API", self.base))
    }

    async fn download(&self, path: &str) -> Result<reqwest::Response> {
        self.send(Method::GET, path, None::<&()>).await
    }

    async fn send(&self, method: Method, path: &str, body: Option<&impl Serialize>) -> Result<reqwest::Response> {
        let request = self
            .http
            .request(method, self.base.join(path)?)
            .basic_auth(&self.root.access_key, Some(&self.root.secret_key));
        let origin = self.base.origin().ascii_serialization();
        let response = body.into_iter().fold(request, |request, body| request.json(body)).send().await.map_err(|error| {
            let cause = anyhow!(error).root_cause().to_string();
            anyhow!(Unreachable(format!("no cluster answers at {origin} ({cause}); start one, or give its address with --admin or REWEAVE_ADMIN")))
        })?;
        match response.status() {
            StatusCode::OK => Ok(response),
            StatusCode::UNAUTHORIZED => {
                bail!(
                    "{}; check {} and {}",
                    response.text().await?,
                    RootKey::ACCESS_VARIABLE,
                    RootKey::SECRET_VARIABLE
                )
            }
            StatusCode::SERVICE_UNAVAILABLE => bail!(Unreachable(response.text().await?)),
            status => match response.text().await? {
                text if text.is_empty() || text.starts_with('<') => {
                    bail!("{origin} answered {status}; is it a Reweave admin port?")
                }
                text => bail!(text),
            },
        }
    }

    async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.call(Method::GET, path, None::<&()>).await
    }

    async fn put<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T> {
        self.call(Method::PUT, path, Some(body)).await
    }

    async fn delete(&self, path: &str) -> Result<()> {
        self.call(Method::DELETE, path, None::<&()>).await
    }
}
