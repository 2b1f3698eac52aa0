//! Reaches a StorageCluster's admin API through the current kubeconfig.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use k8s_openapi::api::core::v1::{Pod, Secret};
use kube::{
    Api, Client, Config, ResourceExt,
    api::{ApiResource, DynamicObject, GroupVersionKind, ListParams},
    config::KubeConfigOptions,
};
use reweave_types::RootKey;
use tokio::net::{TcpListener, TcpStream};

const ADMIN_PORT: u16 = 9001;
const LIST_TIMEOUT: Duration = Duration::from_secs(15);

#[derive(clap::Args)]
#[command(next_help_heading = "Kubernetes")]
pub(crate) struct ClusterOptions {
    /// The StorageCluster [default: the only one]
    #[arg(long, global = true, value_name = "NAME", conflicts_with = "admin")]
    cluster: Option<String>,
    /// Its namespace
    #[arg(short, long, global = true, value_name = "NAME", conflicts_with = "admin")]
    namespace: Option<String>,
    /// The kubeconfig's context [default: the current one]
    #[arg(long, global = true, value_name = "NAME", conflicts_with = "admin")]
    context: Option<String>,
}

#[derive(Clone)]
pub(super) struct Cluster {
    client: Client,
    pub(super) namespace: String,
    pub(super) name: String,
    /// As it was when it was listed.
    pub(super) resource: DynamicObject,
}

fn resource() -> ApiResource {
    ApiResource::from_gvk(&GroupVersionKind::gvk("reweave.io", "v1alpha1", "StorageCluster"))
}

impl ClusterOptions {
    pub(crate) fn is_given(&self) -> bool {
        self.cluster.is_some() || self.namespace.is_some() || self.context.is_some()
    }

    pub(super) fn names_cluster(&self) -> bool {
        self.cluster.is_some()
    }

    pub(super) async fn connect(&self) -> Result<Client> {
        let options = KubeConfigOptions {
            context: self.context.clone(),
            ..KubeConfigOptions::default()
        };
        let config = Config::from_kubeconfig(&options)
            .await
            .context("cannot use the kubeconfig")?;
        Ok(Client::try_from(config)?)
    }

    /// The clusters that fit: those of the context's namespace, or if it has none, of all.
    pub(super) async fn candidates(&self) -> Result<Vec<Cluster>> {
        let client = self.connect().await?;
        let namespace = self.namespace.as_deref().unwrap_or(client.default_namespace());
        let in_namespace = Api::namespaced_with(client.clone(), namespace, &resource());
        let clusters = self.list(&client, in_namespace).await?;
        if !clusters.is_empty() || self.namespace.is_some() {
            return Ok(clusters);
        }
        self.list(&client, Api::all_with(client.clone(), &resource())).await
    }

    async fn list(&self, client: &Client, api: Api<DynamicObject>) -> Result<Vec<Cluster>> {
        let listed = tokio::time::timeout(LIST_TIMEOUT, api.list(&ListParams::default()))
            .await
            .context("Kubernetes does not answer")?;
        let objects = match listed {
            // The chart has not been installed.
            Err(kube::Error::Api(status)) if status.code == 404 => return Ok(Vec::new()),
            listed => listed.map_err(without_details).context("cannot list StorageClusters")?,
        };

        let mut clusters = Vec::new();
        for object in objects {
            let name = object.name_any();
            if self.cluster.as_ref().is_none_or(|wanted| *wanted == name) {
                clusters.push(Cluster {
                    client: client.clone(),
                    namespace: object.namespace().unwrap_or_default(),
                    name,
                    resource: object,
                });
            }
        }
        Ok(clusters)
    }
}

/// Of a refusal by the API server, keeps only the message.
pub(super) fn without_details(error: kube::Error) -> anyhow::Error {
    match error {
        kube::Error::Api(status) => anyhow::anyhow!(status.message),
        error => error.into(),
    }
}

impl Cluster {
    pub(super) fn only(mut clusters: Vec<Self>) -> Result<Self> {
        if clusters.len() > 1 {
            let names: Vec<_> = clusters
                .iter()
                .map(|one| format!("{}/{}", one.namespace, one.name))
                .collect();
            bail!(
                "there are several StorageClusters ({}); choose with --namespace and --cluster",
                names.join(", ")
            );
        }
        clusters
            .pop()
            .context("there is no such StorageCluster; `kubectl get storageclusters -A` lists them")
    }

    pub(super) async fn admin(self) -> Result<super::client::Client> {
        let root = self.root_key().await?;
        super::client::Client::new(&self.tunnel().await?, root, None)
    }

    async fn root_key(&self) -> Result<RootKey> {
        let named = self.resource.data["spec"]["rootSecret"].as_str();
        let name = named.map_or_else(|| format!("{}-root", self.name), String::from);
        let secrets = Api::<Secret>::namespaced(self.client.clone(), &self.namespace);
        let secret = secrets
            .get(&name)
            .await
            .map_err(without_details)
            .context("cannot read the root credentials")?;

        let mut data = secret.data.unwrap_or_default();
        let mut take = |key: &str| {
            data.remove(key)
                .and_then(|value| String::from_utf8(value.0).ok())
                .with_context(|| format!("Secret {name} has no {key}"))
        };
        Ok(RootKey {
            access_key: take(RootKey::ACCESS_VARIABLE)?,
            secret_key: take(RootKey::SECRET_VARIABLE)?,
        })
    }

    /// A loopback URL that leads to the admin API for as long as this process runs.
    async fn tunnel(self) -> Result<String> {
        // Tried once here, where an error such as a missing permission can be shown.
        self.connect().await?.abort();

        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let address = listener.local_addr()?;
        let url = format!("http://{address}/clusters/{}/{}", self.namespace, self.name);
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                tokio::spawn(self.clone().relay(socket));
            }
        });
        Ok(url)
    }

    /// Looks for the coordinator each time, so that a command outlasts a change of leader.
    async fn connect(&self) -> Result<kube::api::Portforwarder> {
        let clusters = Api::<DynamicObject>::namespaced_with(self.client.clone(), &self.namespace, &resource());
        let cluster = clusters.get(&self.name).await.map_err(without_details)?;
        let coordinator = &cluster.data["status"]["coordinator"];
        let namespace = coordinator["namespace"].as_str();
        let pod = coordinator["name"].as_str();
        let Some((namespace, pod)) = namespace.zip(pod) else {
            bail!("no operator has taken up StorageCluster {}; is it running?", self.name);
        };

        let pods = Api::<Pod>::namespaced(self.client.clone(), namespace);
        pods.portforward(pod, &[ADMIN_PORT])
            .await
            .map_err(without_details)
            .with_context(|| format!("cannot forward a port to the operator's pod {namespace}/{pod}"))
    }

    async fn relay(self, mut socket: TcpStream) -> Result<()> {
        let mut forward = self.connect().await?;
        let mut stream = forward.take_stream(ADMIN_PORT).context("the port was not forwarded")?;
        let relayed = tokio::io::copy_bidirectional(&mut socket, &mut stream).await;
        forward.abort();
        relayed?;
        Ok(())
    }
}
