//! What a bug report needs, with no secret in it.
//!
//! No Secret is among what is read. What else could hold one is hidden: variables, annotations that are not ours, a
//! volume's attributes and a Secret's template. The audit log is left out, since it names objects.

use std::{fs::OpenOptions, io::Write, os::unix::fs::OpenOptionsExt, path::Path};

use anyhow::Result;
use futures::{StreamExt, stream};
use k8s_openapi::api::{
    apps::v1::StatefulSet,
    core::v1::{Event, Pod, Service},
    policy::v1::PodDisruptionBudget,
};
use kube::{
    Api, Client, ResourceExt,
    api::{ApiResource, DynamicObject, GroupVersionKind, ListParams, LogParams},
};
use serde::Serialize;
use serde_json::{Map, Value, json};

use super::{
    Report,
    running::Running,
    survey::{Survey, list, of_cluster},
};
use crate::admin::kubernetes::{Cluster, without_details};

const LOG_LINES: i64 = 2000;
const LOG_BYTES: i64 = 1 << 20;
const HIDDEN: &str = "(hidden)";

pub(super) async fn write(
    path: &Path,
    client: &Client,
    report: &Report,
    survey: &Survey,
    running: Option<&Running>,
) -> Result<()> {
    let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
    let mut bundle = json!({
        "reweave": env!("CARGO_PKG_VERSION"),
        "kubernetes": survey.version,
        "report": report,
        "nodes": survey.nodes,
        "storageClasses": survey.classes,
        "volumes": survey.volumes,
        "claims": survey.claims,
    });

    let operators = ListParams::default().labels("app.kubernetes.io/name=reweave,app.kubernetes.io/component=operator");
    let operators = list(Api::<Pod>::all(client.clone()), &operators).await;
    bundle["operator"] = with_logs(client, operators).await;
    if let Some(running) = running {
        bundle["cluster"] = describe(client, &running.cluster).await;
    }
    let admin = running.and_then(|running| running.admin.as_ref().ok());
    if let Some(admin) = admin {
        bundle["status"] = or_error(admin.get::<Value>("status").await);
        bundle["jobs"] = or_error(admin.get::<Value>("jobs").await);
    }

    hide(&mut bundle, admin.map(|admin| admin.root.secret_key.as_str()));
    Ok(file.write_all(&serde_json::to_vec_pretty(&bundle)?)?)
}

/// What cannot be read is part of the report too.
fn or_error(found: Result<impl Serialize>) -> Value {
    found.map_or_else(|error| json!({ "error": format!("{error:#}") }), |found| json!(found))
}

async fn describe(client: &Client, cluster: &Cluster) -> Value {
    let namespace = &cluster.namespace;
    let own = of_cluster(&cluster.name);
    let all = ListParams::default();
    let pods = list(Api::<Pod>::namespaced(client.clone(), namespace), &own).await;
    let mut events = list(Api::<Event>::namespaced(client.clone(), namespace), &all).await;
    if let Ok(events) = &mut events {
        events.retain(|event| {
            event
                .involved_object
                .name
                .as_ref()
                .is_some_and(|name| name.starts_with(&cluster.name))
        });
    }

    let mut parts = json!({
        "resource": cluster.resource,
        "pods": with_logs(client, pods).await,
        "events": or_error(events),
        "workloads": or_error(list(Api::<StatefulSet>::namespaced(client.clone(), namespace), &own).await),
        "services": or_error(list(Api::<Service>::namespaced(client.clone(), namespace), &own).await),
        "budgets": or_error(list(Api::<PodDisruptionBudget>::namespaced(client.clone(), namespace), &own).await),
    });
    for kind in ["Bucket", "AccessKey", "RepairJob"] {
        let resource = ApiResource::from_gvk(&GroupVersionKind::gvk("reweave.io", "v1alpha1", kind));
        let api = Api::<DynamicObject>::namespaced_with(client.clone(), namespace, &resource);
        parts[&resource.plural] = or_error(list(api, &all).await);
    }
    parts
}

async fn with_logs(client: &Client, pods: Result<Vec<Pod>>) -> Value {
    let Ok(pods) = pods else { return or_error(pods) };
    let describe = async |pod: Pod| {
        let mut statuses = pod
            .status
            .iter()
            .flat_map(|status| &status.container_statuses)
            .flatten();
        let mut described = json!({ "pod": pod, "log": or_error(log(client, &pod, false).await) });
        if statuses.any(|status| status.restart_count > 0) {
            described["previousLog"] = or_error(log(client, &pod, true).await);
        }
        described
    };
    Value::Array(stream::iter(pods).map(describe).buffered(8).collect().await)
}

async fn log(client: &Client, pod: &Pod, previous: bool) -> Result<Vec<String>> {
    let end = LogParams {
        // Not that of a sidecar.
        container: pod.labels().get("app.kubernetes.io/component").cloned(),
        previous,
        tail_lines: Some(LOG_LINES),
        limit_bytes: Some(LOG_BYTES),
        ..LogParams::default()
    };
    let pods = Api::<Pod>::namespaced(client.clone(), &pod.namespace().unwrap_or_default());
    let text = pods.logs(&pod.name_any(), &end).await.map_err(without_details)?;
    Ok(text
        .lines()
        .filter(|line| !is_audit_line(line))
        .map(String::from)
        .collect())
}

fn is_audit_line(line: &str) -> bool {
    line.starts_with(r#"{"time""#)
}

pub(super) fn hide(value: &mut Value, root_secret: Option<&str>) {
    match value {
        Value::String(text) => {
            if let Some(secret) = root_secret.filter(|secret| text.contains(secret)) {
                *text = text.replace(secret, HIDDEN);
            }
        }
        Value::Array(items) => items.iter_mut().for_each(|item| hide(item, root_secret)),
        Value::Object(fields) => {
            hide_fields(fields);
            fields.values_mut().for_each(|field| hide(field, root_secret));
        }
        _ => {}
    }
}

fn hide_fields(fields: &mut Map<String, Value>) {
    fields.remove("managedFields");
    for (name, field) in fields {
        match (name.as_str(), field) {
            ("secretTemplate" | "volumeAttributes" | "parameters" | "options" | "mountOptions", field) => {
                *field = json!(HIDDEN)
            }
            // The end of a container's log, which may begin in the middle of an audit line.
            ("terminated", Value::Object(ending)) => drop(ending.remove("message")),
            ("annotations", Value::Object(annotations)) => {
                let foreign = annotations
                    .iter_mut()
                    .filter(|(key, _)| !key.starts_with("reweave.io/"));
                foreign.for_each(|(_, value)| *value = json!(HIDDEN));
            }
            ("env", Value::Array(variables)) => {
                let values = variables.iter_mut().filter_map(|variable| variable.get_mut("value"));
                values.for_each(|value| *value = json!(HIDDEN));
            }
            // A sidecar's arguments are not ours to judge.
            ("containers" | "initContainers" | "ephemeralContainers", Value::Array(containers)) => {
                let is_ours = |container: &Value| {
                    ["agent", "catalog", "operator"]
                        .iter()
                        .any(|own| container["name"] == *own)
                };
                for container in containers.iter_mut().filter(|container| !is_ours(container)) {
                    *container = json!({ "name": container["name"], "image": container["image"] });
                }
            }
            _ => {}
        }
    }
}
