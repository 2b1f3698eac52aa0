//! The checks, on a Kubernetes that is as it should be but for one thing.

use serde_json::{Value, json};

use super::{
    bundle::hide,
    check,
    finding::{Check, Level},
    spec::Wanted,
    survey::Survey,
};

/// Four racks of three, with two volumes in each node.
fn kubernetes() -> Value {
    let mut all = json!({ "version": "v1.33.4", "nodes": [], "volumes": [], "leases": [] });
    let mut add = |kind: &str, object| all[kind].as_array_mut().unwrap().push(object);
    for number in 0..12 {
        let name = format!("n{number}");
        let labels = json!({ "reweave.io/storage": "true", "topology.reweave.io/rack": format!("r{}", number / 3) });
        let ready = json!({ "conditions": [{ "type": "Ready", "status": "True" }] });
        add(
            "nodes",
            json!({ "metadata": { "name": name, "labels": labels }, "spec": {}, "status": ready }),
        );

        let written = json!({ "name": name, "managedFields": [{ "time": "2030-01-01T00:00:00Z" }] });
        add(
            "leases",
            json!({ "metadata": written, "spec": { "renewTime": "2030-01-01T00:00:00.900000Z" } }),
        );

        let here = json!({ "matchFields": [{ "key": "metadata.name", "operator": "In", "values": [name] }] });
        let spec = json!({
            "storageClassName": "local", "capacity": { "storage": "100Gi" },
            "nodeAffinity": { "required": { "nodeSelectorTerms": [here] } },
        });
        for _ in 0..2 {
            add("volumes", json!({ "metadata": {}, "spec": spec }));
        }
    }
    all["classes"] = json!([{
        "metadata": { "name": "local" }, "provisioner": "kubernetes.io/no-provisioner",
        "volumeBindingMode": "WaitForFirstConsumer",
    }]);
    all
}

fn complaints(kubernetes: &Value, wanted: &Wanted) -> Vec<(Check, Level, String)> {
    let survey = Survey {
        version: kubernetes["version"].as_str().unwrap().into(),
        nodes: serde_json::from_value(kubernetes["nodes"].clone()).unwrap(),
        classes: serde_json::from_value(kubernetes["classes"].clone()).unwrap(),
        volumes: serde_json::from_value(kubernetes["volumes"].clone()).unwrap(),
        leases: Ok(serde_json::from_value(kubernetes["leases"].clone()).unwrap()),
        claims: Vec::new(),
    };
    let failing = check(wanted, &survey)
        .into_iter()
        .filter(|finding| finding.level != Level::Ok);
    failing
        .map(|finding| (finding.check, finding.level, finding.to_string()))
        .collect()
}

#[test]
fn each_fault_gets_one_finding_that_names_it_and_its_remedy() {
    type Fault = fn(&mut Value);
    fn keep(list: &mut Value, is_kept: fn(usize) -> bool) {
        let items = list.as_array().unwrap().iter().enumerate();
        *list = items
            .filter(|&(at, _)| is_kept(at))
            .map(|(_, item)| item.clone())
            .collect();
    }
    use {Check::*, Level::*};
    let faults: [(Fault, _, _, &[&str]); 12] = [
        (|all| all["version"] = json!("v1.32.9-eks"), Version, Problem, &["1.33"]),
        (
            |all| keep(&mut all["nodes"], |_| false),
            Labels,
            Problem,
            &["reweave.io/storage=true"],
        ),
        (
            |all| all["nodes"][4]["metadata"]["labels"] = json!({ "reweave.io/storage": "true" }),
            Labels,
            Problem,
            &["n4", "reweave.io/rack="],
        ),
        (
            |all| keep(&mut all["nodes"], |at| at < 8),
            Code,
            Problem,
            &["rs-6-3", "simulate"],
        ),
        (
            |all| keep(&mut all["nodes"], |at| at < 9),
            Code,
            Warning,
            &["n0", "Add a node"],
        ),
        (
            |all| all["leases"][2]["spec"]["renewTime"] = json!("2029-12-31T23:59:00.000000Z"),
            Clocks,
            Warning,
            &["n2 by 60 s", "NTP"],
        ),
        (|all| all["nodes"][7]["status"] = json!({}), Peers, Problem, &["n7"]),
        (
            |all| all["classes"][0]["metadata"]["name"] = json!("ssd"),
            Class,
            Problem,
            &["local", "ssd"],
        ),
        (
            |all| all["classes"][0]["volumeBindingMode"] = json!("Immediate"),
            Class,
            Problem,
            &["WaitForFirstConsumer"],
        ),
        (
            |all| keep(&mut all["volumes"], |at| at > 1),
            Disks,
            Problem,
            &["1 of class local", "n0"],
        ),
        (
            |all| keep(&mut all["volumes"], |at| at % 2 == 0 || at < 12),
            Etcd,
            Problem,
            &["has one in 2", "storageClassName"],
        ),
        (
            |all| all["nodes"][0]["spec"]["providerID"] = json!("aws:///eu-west-1a/i-1"),
            Disks,
            Warning,
            &["ephemeral: true"],
        ),
    ];

    let wanted = Wanted::usual().unwrap();
    assert_eq!(complaints(&kubernetes(), &wanted), []);
    for (fault, check, level, words) in faults {
        let mut all = kubernetes();
        fault(&mut all);
        let found = complaints(&all, &wanted);
        let is_as_expected = |(of, grade, text): &(_, _, String)| {
            (*of, *grade) == (check, level) && words.iter().all(|word| text.contains(word))
        };
        assert!(found.len() == 1 && is_as_expected(&found[0]), "{words:?}: {found:?}");
    }
}

#[test]
fn a_volume_that_is_too_small_for_etcd_leaves_it_the_other() {
    let mut wanted = Wanted::usual().unwrap();
    wanted.spec.main_pool.storage.size = "10Gi".parse().unwrap();
    let mut all = kubernetes();
    for volume in all["volumes"].as_array_mut().unwrap().iter_mut().step_by(2) {
        volume["spec"]["capacity"]["storage"] = json!("10Gi");
    }
    assert_eq!(complaints(&all, &wanted), []);
}

#[test]
fn a_manifest_must_hold_one_cluster_that_can_be_read() {
    let cluster = |size: &str| {
        let spec =
            json!({ "code": "rs-2-1", "nodeSelector": {}, "storage": { "storageClassName": "b", "size": size } });
        json!({ "kind": "StorageCluster", "metadata": { "name": "a" }, "spec": spec })
    };
    let list = json!({ "items": [cluster("1Gi")] });
    assert_eq!(
        Wanted::from_manifests(vec![json!({ "kind": "Bucket" }), list])
            .unwrap()
            .name,
        "a"
    );
    for (documents, cause) in [
        (vec![json!([1, 2]), Value::Null], "no StorageCluster"),
        (vec![cluster("1Gi"), cluster("1Gi")], "several"),
        (vec![cluster("much")], "much"),
        (vec![json!({ "kind": "StorageCluster" })], "no spec"),
    ] {
        let error = format!("{:#}", Wanted::from_manifests(documents).err().unwrap());
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_bundle_hides_whatever_could_be_a_secret() {
    let mut bundle = json!({
        "metadata": { "annotations": { "last-applied": "SECRET", "reweave.io/node": "kept" }, "managedFields": ["SECRET"] },
        "spec": { "secretTemplate": { "data": { "a": "SECRET" } }, "csi": { "volumeAttributes": { "b": "SECRET" } } },
        "containers": [
            { "name": "agent", "args": ["kept"], "env": [{ "name": "kept", "value": "SECRET" }] },
            { "name": "proxy", "args": ["SECRET"] },
        ],
        "lastState": { "terminated": { "message": "SECRET" } },
        "log": ["the root-SECRET was kept"],
    });
    hide(&mut bundle, Some("root-SECRET"));
    let text = bundle.to_string();
    assert_eq!(
        (text.matches("SECRET").count(), text.matches("kept").count()),
        (0, 4),
        "{text}"
    );
}
