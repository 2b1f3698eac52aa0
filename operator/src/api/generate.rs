//! Keeps the files that are made from the resources' types current. `make generate` rewrites them.

use std::{fs, path::Path};

use kube::CustomResourceExt;
use serde_json::{Value, json};

use super::{access::AccessKey, bucket::Bucket, cluster::StorageCluster, repair::RepairJob};

fn check(path: &str, wanted: &str) {
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path);
    if std::env::var_os("REWEAVE_GENERATE").is_some() {
        fs::write(&file, wanted).unwrap();
    }
    assert!(
        fs::read_to_string(file).is_ok_and(|found| found == wanted),
        "{path} is stale; run `make generate`"
    );
}

/// Kubernetes' own types bring pages of description, and are not listed field by field.
fn is_borrowed(field: &str) -> bool {
    let of_pods = [
        "tolerations",
        "resources",
        "imagePullSecrets",
        "env",
        "securityContext",
        "containerSecurityContext",
    ];
    of_pods.contains(&field) || field == "conditions"
}

fn drop_descriptions(schema: &mut Value) {
    let Some(schema) = schema.as_object_mut() else { return };
    schema.retain(|key, value| key != "description" || !value.is_string());
    schema.values_mut().for_each(drop_descriptions);
}

/// A field's choices, or else its type.
fn type_cell(field: &Value) -> String {
    let choices = field["enum"].as_array().into_iter().flatten();
    let choices: Vec<_> = choices.filter(|choice| !choice.is_null()).map(code_span).collect();
    if choices.is_empty() {
        field["type"].as_str().unwrap().into()
    } else {
        choices.join(", ")
    }
}

fn default_cell(field: &Value, path: &str, required: bool) -> String {
    if required {
        return "required".into();
    }
    match &field["default"] {
        Value::Null | Value::Object(_) | Value::Array(_) => String::new(),
        _ if path.starts_with(".status") => String::new(),
        value => code_span(value),
    }
}

fn code_span(value: &Value) -> String {
    format!("`{value}`").replace('"', "")
}

/// Lists the fields under `path`, and trims the schema of what an API server would only warn about.
fn walk(schema: &mut Value, path: &str, rows: &mut String) {
    let required = schema["required"].as_array().cloned().unwrap_or_default();
    let Some(fields) = schema.get_mut("properties").and_then(Value::as_object_mut) else {
        return;
    };
    for (name, field) in fields {
        let path = format!("{path}.{name}");
        if field["type"] == "integer" {
            field["format"] = json!("int64");
        }

        let kind = type_cell(field);
        let default = default_cell(field, &path, required.contains(&json!(name)));
        if let Some(text) = field["description"].as_str() {
            *rows += &format!("| `{}` | {kind} | {default} | {text} |\n", &path[1..]);
        }

        if is_borrowed(name) {
            field.as_object_mut().unwrap().values_mut().for_each(drop_descriptions);
        } else if let Some(items) = field.get_mut("items") {
            walk(items, &format!("{path}[]"), rows);
        } else {
            walk(field, &path, rows);
        }
    }
}

fn yaml(crd: &Value) -> String {
    format!(
        "# Written by `make generate`.\n{}",
        serde_saphyr::to_string(crd).unwrap()
    )
}

#[test]
fn generated_files_are_current() {
    let mut page = String::from("# Resources\n\nAll are in `reweave.io/v1alpha1`. `make generate` writes this page.\n");
    for crd in [StorageCluster::crd(), RepairJob::crd(), Bucket::crd(), AccessKey::crd()] {
        let names = crd.spec.names.clone();
        let mut crd = json!(crd);
        let schema = &mut crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
        page += &format!("\n## {}\n\n{}\n\n", names.kind, schema["description"].as_str().unwrap());
        page += "| Field | Type | Default | Meaning |\n| --- | --- | --- | --- |\n";
        walk(schema, "", &mut page);
        // Flux and Helm take a resource with no status for a ready one.
        schema["properties"]["status"]["default"] = json!({ "observedGeneration": -1 });
        check(&format!("crds/{}.yaml", names.plural), &yaml(&crd));

        // Helm never upgrades what is in a chart's crds folder, so the chart has them as templates.
        crd["metadata"]["annotations"] = json!({ "helm.sh/resource-policy": "keep" });
        let template = format!("{{{{- if .Values.crds.install }}}}\n{}{{{{- end }}}}\n", yaml(&crd));
        check(
            &format!("charts/reweave/templates/crds/{}.yaml", names.plural),
            &template,
        );
    }
    check("docs/resources.md", &page);
}
