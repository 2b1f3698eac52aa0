//! Writes to the API server, as values that a pure plan can return.

use anyhow::{Context, Result, ensure};
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{ApiResource, DeleteParams, DynamicObject, GroupVersionKind, Patch, PatchParams, PostParams, Preconditions},
};
use serde::Serialize;
use serde_json::{Value, json};

pub(crate) const MANAGER: &str = "reweave-operator";
const DIGEST: &str = "reweave.io/digest";

/// Each holds a whole object, or for `Delete` and `Evict` its kind, name and UID.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Change {
    /// It must not exist.
    Create(Value),
    /// Server-side apply of an object that was not seen. Somebody else's with that name is left alone.
    ApplyNew(Value),
    Apply(Value),
    /// A merge patch.
    Merge(Value),
    Delete(Value),
    /// Deletes a pod without waiting for its node.
    ForceDelete(Value),
    /// Deletes a pod if its disruption budget allows.
    Evict(Value),
}

/// A short hash that is the same in every release.
pub(crate) fn digest(value: &Value) -> String {
    let mut value = value.clone();
    value.sort_all_objects();
    hex::encode(&ring::digest::digest(&ring::digest::SHA256, value.to_string().as_bytes()).as_ref()[..8])
}

/// Whether `found` has everything in `wanted`. The API server drops what is empty, and rewrites quantities.
fn covers(found: &Value, wanted: &Value) -> bool {
    match wanted {
        Value::Object(fields) => fields
            .iter()
            .all(|(key, value)| key == "resources" || covers(&found[key], value)),
        Value::Array(items) => items.iter().enumerate().all(|(at, item)| covers(&found[at], item)),
        _ => found == wanted || (found.is_null() && [json!(""), json!(false)].contains(wanted)),
    }
}

fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, field| !field.is_null());
            fields.values_mut().for_each(drop_nulls);
        }
        Value::Array(items) => items.iter_mut().for_each(drop_nulls),
        _ => {}
    }
}

pub(crate) fn is_conflict(error: &kube::Error) -> bool {
    matches!(error, kube::Error::Api(status) if status.code == 409)
}

/// This very object, and no later one with its name.
pub(crate) fn identify<K: Resource<DynamicType = ()>>(object: &K) -> Value {
    let metadata = json!({ "name": object.name_any(), "uid": object.uid() });
    json!({ "apiVersion": K::api_version(&()), "kind": K::kind(&()), "metadata": metadata })
}

impl Change {
    /// Nothing, if `found` is as wanted. The digest shows fields that are no longer wanted.
    pub(crate) fn apply(mut wanted: Value, found: Option<&impl Serialize>) -> Option<Self> {
        drop_nulls(&mut wanted);
        wanted["metadata"]["annotations"][DIGEST] = json!(digest(&wanted));
        let Some(found) = found.map(|found| json!(found)) else {
            return Some(Self::ApplyNew(wanted));
        };
        if covers(&found, &wanted) || !found["metadata"]["deletionTimestamp"].is_null() {
            return None;
        }
        // What was decided from this version must not be done to a later one.
        wanted["metadata"]["resourceVersion"] = found["metadata"]["resourceVersion"].clone();
        Some(Self::Apply(wanted))
    }

    pub(crate) fn delete<K: Resource<DynamicType = ()>>(object: &K) -> Option<Self> {
        object
            .meta()
            .deletion_timestamp
            .is_none()
            .then(|| Self::Delete(identify(object)))
    }

    /// Adds or removes a finalizer of this version of the object, if need be.
    pub(crate) fn finalizer<K: Resource<DynamicType = ()>>(object: &K, name: &str, held: bool) -> Option<Self> {
        let (own, others): (Vec<_>, Vec<_>) = object
            .finalizers()
            .iter()
            .map(String::as_str)
            .partition(|&one| one == name);
        let mut patch = identify(object);
        patch["metadata"]["finalizers"] = others.into_iter().chain(held.then_some(name)).collect();
        patch["metadata"]["resourceVersion"] = json!(object.resource_version());
        (own.is_empty() == held).then_some(Self::Merge(patch))
    }

    pub(crate) fn object(&self) -> &Value {
        let (Self::Create(object)
        | Self::ApplyNew(object)
        | Self::Apply(object)
        | Self::Merge(object)
        | Self::Delete(object)
        | Self::ForceDelete(object)
        | Self::Evict(object)) = self;
        object
    }

    pub(crate) async fn make(&self, client: &Client, namespace: &str) -> Result<()> {
        let object = self.object();
        let text = |pointer| object.pointer(pointer).and_then(Value::as_str).unwrap_or_default();
        let (kind, name) = (text("/kind"), text("/metadata/name"));
        let (group, version) = text("/apiVersion").split_once('/').unwrap_or(("", "v1"));
        let resource = ApiResource::from_gvk(&GroupVersionKind::gvk(group, version, kind));
        let api = Api::<DynamicObject>::namespaced_with(client.clone(), namespace, &resource);
        self.send(&api, name)
            .await
            .with_context(|| format!("cannot write {kind} {name}"))?;
        tracing::info!("{} {kind} {namespace}/{name}", self.verb());
        Ok(())
    }

    fn verb(&self) -> &'static str {
        match self {
            Self::Create(_) | Self::ApplyNew(_) => "created",
            Self::Apply(_) | Self::Merge(_) => "updated",
            Self::Delete(_) | Self::ForceDelete(_) | Self::Evict(_) => "deleted",
        }
    }

    async fn send(&self, api: &Api<DynamicObject>, name: &str) -> Result<()> {
        let (object, apply) = (self.object(), PatchParams::apply(MANAGER).force());
        let uid = object["metadata"]["uid"].as_str().map(String::from);
        let mut delete = DeleteParams::background().preconditions(Preconditions {
            uid: uid.clone(),
            resource_version: None,
        });
        let sent = match self {
            Self::Create(_) => api
                .create(&PostParams::default(), &serde_json::from_value(object.clone())?)
                .await
                .map(drop),
            Self::ApplyNew(_) => {
                ensure!(
                    api.get_opt(name).await?.is_none(),
                    "it exists and is not Reweave's; delete it, or choose another name"
                );
                api.patch(name, &apply, &Patch::Apply(object)).await.map(drop)
            }
            Self::Apply(_) => api.patch(name, &apply, &Patch::Apply(object)).await.map(drop),
            Self::Merge(_) => api
                .patch(name, &PatchParams::default(), &Patch::Merge(object))
                .await
                .map(drop),
            Self::Delete(_) | Self::ForceDelete(_) => {
                delete.grace_period_seconds = matches!(self, Self::ForceDelete(_)).then_some(0);
                api.delete(name, &delete).await.map(drop)
            }
            Self::Evict(_) => {
                let eviction = json!({
                    "apiVersion": "policy/v1", "kind": "Eviction", "metadata": { "name": name },
                    "deleteOptions": { "preconditions": { "uid": uid } },
                });
                api.create_subresource::<_, Value>("eviction", name, &PostParams::default(), &eviction)
                    .await
                    .map(drop)
            }
        };
        match sent {
            // It has gone already, or its budget says to wait.
            Err(kube::Error::Api(status)) if uid.is_some() && [404, 429].contains(&status.code) => Ok(()),
            Err(kube::Error::Api(status)) if status.code != 409 => Err(anyhow::anyhow!(status.message)),
            sent => Ok(sent?),
        }
    }
}
