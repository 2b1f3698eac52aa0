//! The namespaces that the operator serves, and its caches of what is in them.

use std::{collections::BTreeSet, fmt::Debug, sync::Arc};

use k8s_openapi::NamespaceResourceScope;
use kube::{
    Api, Client, Resource,
    api::ListParams,
    runtime::reflector::{ObjectRef, Store},
};
use serde::de::DeserializeOwned;

#[derive(Clone, clap::Args)]
pub(crate) struct Scope {
    /// A namespace to serve [default: all]
    #[arg(long = "namespace", value_name = "NAME")]
    namespaces: Vec<String>,
}

/// A kind of resource that the operator watches.
pub(crate) trait Watched:
    Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + DeserializeOwned + Send + Sync + 'static
{
}

impl<K> Watched for K where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope>
        + Clone
        + Debug
        + DeserializeOwned
        + Send
        + Sync
        + 'static
{
}

impl Scope {
    pub(crate) fn contains(&self, namespace: &str) -> bool {
        self.namespaces.is_empty() || self.namespaces.iter().any(|name| name == namespace)
    }

    /// Together they show each object once. They are in the same order for every kind.
    pub(crate) fn apis<K: Watched>(&self, client: &Client) -> Vec<Api<K>> {
        if self.namespaces.is_empty() {
            return vec![Api::all(client.clone())];
        }
        let names = BTreeSet::from_iter(&self.namespaces).into_iter();
        names.map(|name| Api::namespaced(client.clone(), name)).collect()
    }

    pub(crate) async fn list<K: Watched>(&self, client: &Client) -> kube::Result<Vec<K>> {
        let mut all = Vec::new();
        for api in self.apis::<K>(client) {
            all.extend(api.list(&ListParams::default()).await?);
        }
        Ok(all)
    }
}

/// One kind of resource, as the watches of all namespaces last showed it.
pub(crate) struct Cache<K: Watched>(pub(crate) Vec<Store<K>>);

impl<K: Watched> Cache<K> {
    pub(crate) fn get(&self, name: &ObjectRef<K>) -> Option<Arc<K>> {
        self.0.iter().find_map(|store| store.get(name))
    }

    pub(crate) fn state(&self) -> Vec<Arc<K>> {
        self.0.iter().flat_map(Store::state).collect()
    }

    /// Until each first list has come.
    pub(crate) async fn wait_until_ready(&self) {
        for store in &self.0 {
            let _ = store.wait_until_ready().await;
        }
    }
}
