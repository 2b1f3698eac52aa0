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
const PATIENCE: Duration = Duration::from_secs(15);

#[derive(clap::Args)]
#[command(next_help_heading = "Kubernetes")]
pub(crate) struct Choice {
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
    namespace: String,
    name: String,
}

fn resource() -> ApiResource {
    ApiResource::from_gvk(&GroupVersionKind::gvk("reweave.io", "v1alpha1", "StorageCluster"))
}

impl Choice {
    pub(crate) fn is_given(&self) -> bool {
        self.cluster.is_some() || self.namespace.is_some() || self.context.is_some()
    }

    /// The clusters that fit: those of the context's namespace, or if it has none, of all.
    pub(super) async fn candidates(&self) -> Result<Vec<Cluster>> {
        let options = KubeConfigOptions {
            context: self.context.clone(),
            ..KubeConfigOptions::default()
        };
        let client = Client::try_from(
            Config::from_kubeconfig(&options)
                .await
                .context("cannot use the kubeconfig")?,
        )?;
        let list = async |api: Api<DynamicObject>| {
            let listed = tokio::time::timeout(PATIENCE, api.list(&ListParams::default())).await;
            let found = listed
                .context("Kubernetes does not answer")?
                .map_err(plain)
                .context("cannot list StorageClusters")?;
            let fitting = found
                .iter()
                .filter(|found| self.cluster.as_ref().is_none_or(|name| *name == found.name_any()));
            let cluster = |found: &DynamicObject| Cluster {
                client: client.clone(),
                namespace: found.namespace().unwrap_or_default(),
                name: found.name_any(),
            };
            anyhow::Ok(fitting.map(cluster).collect::<Vec<_>>())
        };
        let namespace = self.namespace.as_deref().unwrap_or(client.default_namespace());
        match list(Api::namespaced_with(client.clone(), namespace, &resource())).await? {
            near if near.is_empty() && self.namespace.is_none() => {
                list(Api::all_with(client.clone(), &resource())).await
            }
            near => Ok(near),
        }
    }
}

fn plain(error: kube::Error) -> anyhow::Error {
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

    pub(super) async fn root_key(&self) -> Result<RootKey> {
        let name = format!("{}-root", self.name);
        let secret = Api::<Secret>::namespaced(self.client.clone(), &self.namespace)
            .get(&name)
            .await;
        let mut data = secret
            .map_err(plain)
            .context("cannot read the root credentials")?
            .data
            .unwrap_or_default();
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
    pub(super) async fn tunnel(self) -> Result<String> {
        // Tried once here, where an error such as a missing permission can be shown.
        self.connect().await?.abort();
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let url = format!(
            "http://{}/clusters/{}/{}",
            listener.local_addr()?,
            self.namespace,
            self.name
        );
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                tokio::spawn(self.clone().carry(socket));
            }
        });
        Ok(url)
    }

    /// Looks for the coordinator each time, so that a command outlasts a change of leader.
    async fn connect(&self) -> Result<kube::api::Portforwarder> {
        let clusters = Api::<DynamicObject>::namespaced_with(self.client.clone(), &self.namespace, &resource());
        let cluster = clusters.get(&self.name).await.map_err(plain)?;
        let [Some(namespace), Some(pod)] =
            ["namespace", "name"].map(|key| cluster.data["status"]["coordinator"][key].as_str())
        else {
            bail!("no operator has taken up StorageCluster {}; is it running?", self.name);
        };
        let forward = Api::<Pod>::namespaced(self.client.clone(), namespace)
            .portforward(pod, &[ADMIN_PORT])
            .await;
        forward
            .map_err(plain)
            .with_context(|| format!("cannot forward a port to the operator's pod {namespace}/{pod}"))
    }

    async fn carry(self, mut socket: TcpStream) -> Result<()> {
        let mut forward = self.connect().await?;
        let mut stream = forward.take_stream(ADMIN_PORT).context("the port was not forwarded")?;
        let carried = tokio::io::copy_bidirectional(&mut socket, &mut stream).await;
        forward.abort();
        Ok(carried.map(drop)?)
    }
}
