//! Gives an AccessKey that was restored from a backup, and so has a new UID, the key that it had.
//!
//! One that is deleted and applied again must get a new key. A restore shows in one of two ways:
//!
//! - The StorageCluster has a new UID too. Its keys then go to the resources with their names, and those that have
//!   none yet lose their rights until one comes, or for good after a week.
//! - The AccessKey's Secret is there, with no owner, and with the operator's proof that it was made for that name.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use anyhow::Result;
use k8s_openapi::{api::core::v1::Secret, jiff::Timestamp};
use kube::{Api, Client, ResourceExt};
use reweave_control::{Control, KeyInfo, KeyRequest};
use reweave_types::RootKey;
use ring::hmac;

use super::{
    catalog_name, resource_name,
    secret::{self, PROOF},
};
use crate::{
    api::{AccessKey, StorageCluster},
    audit,
    cluster::secret_text,
    operator::Operator,
};

/// Stands for the UID in the name of a key that waits for its resource.
const UNCLAIMED: &str = "unclaimed";

/// Signs proofs. Without them, whoever may write a Secret could choose an access key that some policy names.
pub(super) struct Issuer(Option<hmac::Key>);

impl Issuer {
    /// Its key is that of the cluster's authority, which nobody can guess as they might a root secret.
    pub(super) async fn read(client: &Client, cluster: &StorageCluster) -> Result<Self> {
        let secrets = Api::<Secret>::namespaced(client.clone(), cluster.own_namespace());
        let authority = secrets.get_opt(&cluster.child_name("ca")).await?;
        let key = authority.and_then(|authority| secret_text(&authority, "tls.key").ok());
        Ok(Self(key.map(|key| hmac::Key::new(hmac::HMAC_SHA256, key.as_bytes()))))
    }

    pub(super) fn proof(&self, key: &AccessKey, id: &str) -> Option<String> {
        let signature = hmac::sign(self.0.as_ref()?, Self::statement(key, id).as_bytes());
        Some(format!("{id}:{}", hex::encode(signature)))
    }

    /// The access key that the Secret was made with, if it was made for a resource with this one's name.
    fn proven_id<'a>(&self, key: &AccessKey, secret: &'a Secret) -> Option<&'a str> {
        let (id, signature) = secret.annotations().get(PROOF)?.rsplit_once(':')?;
        let signature = hex::decode(signature).ok()?;
        hmac::verify(self.0.as_ref()?, Self::statement(key, id).as_bytes(), &signature).ok()?;
        Some(id)
    }

    fn statement(key: &AccessKey, id: &str) -> String {
        format!("AccessKey {} has {id}", resource_name(key))
    }
}

pub(super) fn is_of_resource(key: &KeyInfo) -> bool {
    let namespace = &key.spec.namespace;
    !namespace.is_empty() && key.name.starts_with(&format!("{namespace}/"))
}

/// `resources` has the [`catalog_name`] of every AccessKey. Nothing is known of a namespace that is not served.
pub(super) fn lacks_resource(operator: &Operator, key: &KeyInfo, resources: &BTreeSet<String>) -> bool {
    is_of_resource(key) && operator.scope.contains(&key.spec.namespace) && !resources.contains(&key.name)
}

pub(super) fn is_unclaimed(key: &KeyInfo) -> bool {
    key.name.rsplit_once('/').is_some_and(|(_, uid)| uid == UNCLAIMED)
}

/// Whether the resources of a backup may still be on their way.
pub(super) fn awaits_resources(cluster: &StorageCluster) -> bool {
    const A_WEEK: Duration = Duration::from_secs(7 * 86_400);
    let created = cluster.metadata.creation_timestamp.as_ref();
    created.is_some_and(|created| Timestamp::now() < created.0 + A_WEEK)
}

/// The `NAMESPACE/NAME` of the resource that it was made for.
fn made_for(key: &KeyInfo) -> &str {
    key.name.rsplit_once('/').map_or("", |(resource, _)| resource)
}

/// Call it once for each StorageCluster, before any of its keys is made or revoked.
pub(crate) async fn adopt_all(operator: &Operator, cluster: &StorageCluster, control: &Control) -> Result<()> {
    let mut resources = operator.scope.list::<AccessKey>(&operator.client).await?;
    let names = resources.iter().map(catalog_name).collect();
    resources.retain(|key| {
        let namespace = key.namespace().unwrap_or_default();
        cluster.is_named_by(&key.spec.cluster, &key.spec.cluster_namespace, &namespace)
    });
    let heirs = BTreeMap::from_iter(resources.iter().map(|key| (resource_name(key), key)));

    let keys = control.keys().await?;
    let mut taken = Vec::from_iter(keys.iter().map(|key| key.name.clone()));
    let orphans = Vec::from_iter(keys.iter().filter(|key| lacks_resource(operator, key, &names)));
    for key in orphans {
        let heir = heirs.get(made_for(key));
        // An older state of the catalogue may have a key that was revoked, and whose successor is in use.
        let heirs_id = heir.and_then(|heir| heir.status.as_ref()?.access_key_id.as_ref());
        if heirs_id.is_some_and(|id| *id != key.access_key) {
            continue;
        }
        let name = heir.map_or_else(|| format!("{}/{UNCLAIMED}", made_for(key)), |heir| catalog_name(heir));
        if taken.contains(&name) {
            continue;
        }
        if heir.is_none() {
            control.suspend_key(&key.name).await?;
        }
        control.rename_key(&key.name, &name).await?;
        audit::record(control, "AdoptAccessKey", name.clone(), None);
        taken.push(name);
    }
    Ok(())
}

/// Gives the resource its earlier key, if it has one coming. Returns the Secret that was `found`, if that is its own.
pub(super) async fn adopt(
    key: &AccessKey,
    found: Option<Secret>,
    issuer: &Issuer,
    request: &KeyRequest,
    control: &Control,
) -> Result<Option<Secret>> {
    let is_owned = |secret: &Secret| {
        secret
            .owner_references()
            .iter()
            .any(|owner| Some(&owner.uid) == key.metadata.uid.as_ref())
    };
    if found.as_ref().is_some_and(is_owned) {
        return Ok(found);
    }
    // One with another owner is somebody else's, or is about to follow a deleted resource.
    let restored = found.filter(|secret| secret.owner_references().is_empty());
    let proven = restored.as_ref().and_then(|secret| issuer.proven_id(key, secret));
    let pair = restored.as_ref().and_then(|secret| secret::delivered_pair(key, secret));

    let name = catalog_name(key);
    let mut namesakes = control.keys().await?;
    namesakes.retain(|other| made_for(other) == resource_name(key) && other.spec.namespace == request.namespace);
    let is_earlier = |other: &&KeyInfo| is_unclaimed(other) || Some(other.access_key.as_str()) == proven;
    let id = if let Some(current) = namesakes.iter().find(|other| other.name == name) {
        current.access_key.clone()
    } else if let Some(earlier) = namesakes.iter().find(is_earlier) {
        control.rename_key(&earlier.name, &name).await?;
        audit::record(control, "AdoptAccessKey", name, None);
        earlier.access_key.clone()
    } else if let Some(id) = proven {
        // A role's Secret has no pair, and a template may hide one.
        let pair = RootKey {
            access_key: id.into(),
            ..pair.clone().unwrap_or_else(RootKey::random)
        };
        control.create_key(&name, request, &pair).await?;
        audit::record(control, "AdoptAccessKey", name, None);
        pair.access_key
    } else {
        return Ok(None);
    };

    let is_own = proven.is_some() || pair.is_some_and(|pair| pair.access_key == id);
    Ok(restored.filter(|_| is_own))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_proof_holds_only_for_its_name_its_access_key_and_its_cluster() {
        let key = |namespace: &str| {
            let key = json!({ "metadata": { "name": "app", "namespace": namespace }, "spec": { "cluster": "main" } });
            serde_json::from_value::<AccessKey>(key).unwrap()
        };
        let issuer = |key: &str| Issuer(Some(hmac::Key::new(hmac::HMAC_SHA256, key.as_bytes())));
        let secret =
            |proof: &str| serde_json::from_value(json!({ "metadata": { "annotations": { PROOF: proof } } })).unwrap();
        let proof = issuer("a").proof(&key("team"), "ID").unwrap();

        assert_eq!(issuer("a").proven_id(&key("team"), &secret(&proof)), Some("ID"));
        assert_eq!(issuer("a").proven_id(&key("other"), &secret(&proof)), None);
        assert_eq!(issuer("b").proven_id(&key("team"), &secret(&proof)), None);
        assert_eq!(issuer("a").proven_id(&key("team"), &secret(&format!("X{proof}"))), None);
    }
}
