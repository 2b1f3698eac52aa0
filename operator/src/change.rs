//! Writes to the API server, as values that a pure plan can return.

use std::{collections::BTreeMap, marker::PhantomData};

use anyhow::{Context, Result, anyhow, ensure};
use k8s_openapi::{
    api::{core::v1::Pod, policy::v1::Eviction},
    apimachinery::pkg::apis::meta::v1::{self as meta, DeleteOptions, OwnerReference},
};
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{
        ApiResource, DeleteParams, DynamicObject, GroupVersionKind, ObjectMeta, PartialObjectMeta, Patch, PatchParams,
        PostParams, Preconditions, TypeMeta,
    },
};
use serde::Serialize;
use serde_json::Value;

pub(crate) const MANAGER: &str = "reweave-operator";
const DIGEST: &str = "reweave.io/digest";

const FORBIDDEN: u16 = 403;
const NOT_FOUND: u16 = 404;
const CONFLICT: u16 = 409;
const TOO_MANY_REQUESTS: u16 = 429;

/// Annotations to set, or with `None` to remove.
pub(crate) type Annotations = BTreeMap<&'static str, Option<String>>;

/// Each is built from a typed object, and holds it as JSON so that one list can hold every kind. A deletion holds
/// only the kind, name and UID.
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

impl Change {
    pub(crate) fn create(object: &(impl Resource + Serialize)) -> Self {
        Self::Create(to_json(object))
    }

    /// Nothing, if `found` is as wanted. The digest shows fields that are no longer wanted.
    pub(crate) fn apply<K: Resource + Serialize>(mut wanted: K, found: Option<&K>) -> Option<Self> {
        let digest = digest(&wanted);
        wanted.annotations_mut().insert(DIGEST.into(), digest);
        let Some(found) = found else {
            return Some(Self::ApplyNew(to_json(&wanted)));
        };
        if covers(&to_json(found), &to_json(&wanted)) || found.meta().deletion_timestamp.is_some() {
            return None;
        }
        // What was decided from this version must not be done to a later one.
        wanted.meta_mut().resource_version = found.resource_version();
        Some(Self::Apply(to_json(&wanted)))
    }

    pub(crate) fn merge(object: &(impl Resource + Serialize)) -> Self {
        Self::Merge(to_json(object))
    }

    /// Adds or removes a finalizer of this version of the object, if need be.
    pub(crate) fn finalizer<K: Resource<DynamicType = ()>>(object: &K, name: &str, wanted: bool) -> Option<Self> {
        let mut finalizers = object.finalizers().to_vec();
        let present = finalizers.iter().any(|finalizer| finalizer == name);
        if present == wanted {
            return None;
        }
        if wanted {
            finalizers.push(name.into());
        } else {
            finalizers.retain(|finalizer| finalizer != name);
        }

        let mut patch = identify(object);
        patch.metadata.finalizers = Some(finalizers);
        patch.metadata.resource_version = object.resource_version();
        Some(Self::Merge(to_json(&patch)))
    }

    /// Replaces the object's owners, and changes some of its annotations.
    pub(crate) fn owners_and_annotations<K: Resource<DynamicType = ()>>(
        object: &K,
        owners: Vec<OwnerReference>,
        annotations: &Annotations,
    ) -> Self {
        let mut patch = identify(object);
        patch.metadata.owner_references = Some(owners);
        let mut patch = to_json(&patch);
        // A merge patch removes an annotation with an explicit null, which `ObjectMeta` cannot hold.
        patch["metadata"]["annotations"] = to_json(annotations);
        Self::Merge(patch)
    }

    /// A merge patch of this version of the object.
    pub(crate) fn patch<K: Resource<DynamicType = ()>>(
        object: &K,
        annotations: &Annotations,
        spec: Option<Value>,
    ) -> Self {
        let mut patch = identify(object);
        patch.metadata.resource_version = object.resource_version();
        let mut patch = to_json(&patch);
        patch["metadata"]["annotations"] = to_json(annotations);
        if let Some(spec) = spec {
            patch["spec"] = spec;
        }
        Self::Merge(patch)
    }

    /// Nothing, if it is being deleted already.
    pub(crate) fn delete<K: Resource<DynamicType = ()>>(object: &K) -> Option<Self> {
        if object.meta().deletion_timestamp.is_some() {
            return None;
        }
        Some(Self::Delete(to_json(&identify(object))))
    }

    pub(crate) fn force_delete(pod: &Pod) -> Self {
        Self::ForceDelete(to_json(&identify(pod)))
    }

    pub(crate) fn evict(pod: &Pod) -> Self {
        Self::Evict(to_json(&identify(pod)))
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

    fn api_version(&self) -> &str {
        self.object()["apiVersion"].as_str().unwrap_or_default()
    }

    pub(crate) fn kind(&self) -> &str {
        self.object()["kind"].as_str().unwrap_or_default()
    }

    pub(crate) fn name(&self) -> &str {
        self.object()["metadata"]["name"].as_str().unwrap_or_default()
    }

    fn uid(&self) -> Option<String> {
        self.object()["metadata"]["uid"].as_str().map(String::from)
    }

    fn verb(&self) -> &'static str {
        match self {
            Self::Create(_) | Self::ApplyNew(_) => "created",
            Self::Apply(_) | Self::Merge(_) => "updated",
            Self::Delete(_) | Self::ForceDelete(_) | Self::Evict(_) => "deleted",
        }
    }

    pub(crate) async fn make(&self, client: &Client, namespace: &str) -> Result<()> {
        let kind = self.kind();
        let name = self.name();
        let (group, version) = self.api_version().split_once('/').unwrap_or(("", "v1"));
        let resource = ApiResource::from_gvk(&GroupVersionKind::gvk(group, version, kind));
        let api = match kind {
            "PersistentVolume" => Api::all_with(client.clone(), &resource),
            _ => Api::namespaced_with(client.clone(), namespace, &resource),
        };

        self.send(&api)
            .await
            .with_context(|| format!("cannot write {kind} {name}"))?;
        tracing::info!("{} {kind} {namespace}/{name}", self.verb());
        Ok(())
    }

    async fn send(&self, api: &Api<DynamicObject>) -> Result<()> {
        let name = self.name();
        let post = PostParams::default();
        let apply = PatchParams::apply(MANAGER).force();
        let merge = PatchParams::default();
        let delete = DeleteParams::background().preconditions(Preconditions {
            uid: self.uid(),
            resource_version: None,
        });

        let sent = match self {
            Self::Create(object) => {
                let object = serde_json::from_value(object.clone())?;
                api.create(&post, &object).await.map(drop)
            }
            Self::ApplyNew(object) => {
                ensure!(
                    api.get_opt(name).await?.is_none(),
                    "it exists and is not Reweave's; delete it, or choose another name"
                );
                api.patch(name, &apply, &Patch::Apply(object)).await.map(drop)
            }
            Self::Apply(object) => api.patch(name, &apply, &Patch::Apply(object)).await.map(drop),
            Self::Merge(patch) => api.patch(name, &merge, &Patch::Merge(patch)).await.map(drop),
            Self::Delete(_) => api.delete(name, &delete).await.map(drop),
            Self::ForceDelete(_) => api.delete(name, &delete.grace_period(0)).await.map(drop),
            Self::Evict(_) => {
                let eviction = eviction(name, self.uid());
                let sent = api.create_subresource::<_, Value>("eviction", name, &post, &eviction);
                sent.await.map(drop)
            }
        };

        let Err(kube::Error::Api(status)) = &sent else {
            return Ok(sent?);
        };
        match status.code {
            // It has gone already, or its budget says to wait.
            NOT_FOUND | TOO_MANY_REQUESTS if self.uid().is_some() => Ok(()),
            // It keeps its type, for `is_conflict`.
            CONFLICT => Ok(sent?),
            _ => Err(anyhow!(status.message.clone())),
        }
    }
}

/// The object exists already, or has changed since it was read.
pub(crate) fn is_conflict(error: &kube::Error) -> bool {
    matches!(error, kube::Error::Api(status) if status.code == CONFLICT)
}

pub(crate) fn is_forbidden(error: &kube::Error) -> bool {
    matches!(error, kube::Error::Api(status) if status.code == FORBIDDEN)
}

pub(crate) fn to_json(value: &impl Serialize) -> Value {
    serde_json::to_value(value).expect("Kubernetes' objects are JSON")
}

/// A short hash that is the same in every release.
pub(crate) fn digest(value: &impl Serialize) -> String {
    let mut value = to_json(value);
    value.sort_all_objects();
    let hash = ring::digest::digest(&ring::digest::SHA256, value.to_string().as_bytes());
    hex::encode(&hash.as_ref()[..8])
}

/// Whether `found` has everything in `wanted`. The API server drops what is empty, and rewrites quantities.
fn covers(found: &Value, wanted: &Value) -> bool {
    match wanted {
        Value::Object(fields) => fields
            .iter()
            .all(|(key, value)| key == "resources" || covers(&found[key], value)),
        Value::Array(items) => items.iter().enumerate().all(|(at, item)| covers(&found[at], item)),
        _ => {
            let is_empty = wanted.as_str() == Some("") || wanted.as_bool() == Some(false);
            found == wanted || (found.is_null() && is_empty)
        }
    }
}

/// This very object, and no later one with its name.
fn identify<K: Resource<DynamicType = ()>>(object: &K) -> PartialObjectMeta<K> {
    PartialObjectMeta {
        types: Some(TypeMeta::resource::<K>()),
        metadata: ObjectMeta {
            name: Some(object.name_any()),
            uid: object.uid(),
            ..Default::default()
        },
        _phantom: PhantomData,
    }
}

fn eviction(pod: &str, uid: Option<String>) -> Eviction {
    Eviction {
        metadata: ObjectMeta {
            name: Some(pod.into()),
            ..Default::default()
        },
        delete_options: Some(DeleteOptions {
            preconditions: Some(meta::Preconditions {
                uid,
                resource_version: None,
            }),
            ..Default::default()
        }),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn an_annotation_is_removed_with_a_null() {
        let pod: Pod = serde_json::from_value(json!({ "metadata": { "name": "pod", "uid": "1" } })).unwrap();
        let annotations = Annotations::from([("kept", Some("yes".into())), ("removed", None)]);
        let metadata = json!({
            "name": "pod", "uid": "1", "ownerReferences": [], "annotations": { "kept": "yes", "removed": null },
        });
        let wanted = json!({ "apiVersion": "v1", "kind": "Pod", "metadata": metadata });
        let change = Change::owners_and_annotations(&pod, Vec::new(), &annotations);
        assert_eq!(change, Change::Merge(wanted));
    }

    #[test]
    fn an_eviction_names_one_very_pod() {
        let wanted = json!({
            "apiVersion": "policy/v1", "kind": "Eviction", "metadata": { "name": "pod" },
            "deleteOptions": { "preconditions": { "uid": "1" } },
        });
        assert_eq!(to_json(&eviction("pod", Some("1".into()))), wanted);
    }
}
