//! What platforms ask of pods, Secrets and Services.

use std::time::Duration;

use k8s_openapi::{ByteString, api::core::v1::Secret};
use kube::ResourceExt;
use reweave_datapath::net::Authority;
use serde_json::{Value, json};

use super::{
    kubernetes::{self, set_ready, typed},
    stories::{NONE, assert_at_most_one_rack_and_member_down, running},
    world::{ALL_STEPS, World},
};
use crate::{
    change::Change,
    cluster::{plan::Step, secrets, serving},
};

fn pods(world: &World) -> Vec<Value> {
    world.observed.pods.values().map(|pod| json!(pod)).collect()
}

fn certificate(name: &str, hosts: &[&str]) -> Secret {
    let hosts = Vec::from_iter(hosts.iter().map(ToString::to_string));
    let issued = Authority::generate()
        .unwrap()
        .issue(&hosts, Duration::from_secs(60))
        .unwrap();
    let mut secret: Secret = typed(json!({ "metadata": { "name": name } }));
    let data = [("tls.crt", issued.certificate), ("tls.key", issued.key)];
    secret.data = Some(data.map(|(key, text)| (key.into(), ByteString(text.into()))).into());
    secret
}

#[test]
fn every_pod_has_requests_and_a_priority_and_no_user_where_the_platform_assigns_one() {
    for (platform_assigns_user, user) in [(false, json!(65532)), (true, Value::Null)] {
        let mut world = World::new();
        world.defaults.platform_assigns_user = platform_assigns_user;
        world.settle(ALL_STEPS, |_| {});
        for pod in pods(&world) {
            let spec = &pod["spec"];
            assert_eq!(spec["priorityClassName"], "storage");
            assert_eq!(spec["containers"][0]["resources"]["requests"]["memory"], "512Mi");
            assert_eq!(spec["securityContext"]["runAsNonRoot"], true);
            assert!(
                ["runAsUser", "runAsGroup", "fsGroup"]
                    .iter()
                    .all(|id| spec["securityContext"][id] == user)
            );
        }
    }
}

#[test]
fn options_reach_each_kind_of_pod_in_turn_and_cannot_replace_the_operators_own() {
    let mut world = running();
    let options = json!({
        "labels": { "team": "a" }, "annotations": { "note": "b" }, "priorityClassName": "urgent",
        "tolerations": [{ "key": "taint" }], "env": [{ "name": "HTTPS_PROXY", "value": "c" }],
        "securityContext": { "runAsUser": 1234 }, "containerSecurityContext": { "runAsGroup": 5 },
    });
    world.cluster.spec.pods = typed(options.clone());
    world.cluster.spec.catalog.pods = typed(options);
    world.settle(ALL_STEPS, assert_at_most_one_rack_and_member_down);
    for pod in pods(&world) {
        let found = [
            "/metadata/labels/team",
            "/metadata/annotations/note",
            "/spec/priorityClassName",
            "/spec/tolerations/2/key",
            "/spec/securityContext/runAsUser",
            "/spec/securityContext/fsGroup",
            "/spec/containers/0/securityContext/runAsGroup",
            "/spec/containers/0/securityContext/readOnlyRootFilesystem",
        ];
        assert_eq!(
            json!(found.map(|path| pod.pointer(path))),
            json!(["a", "b", "urgent", "taint", 1234, 65532, 5, true])
        );
        assert!(pod["spec"]["containers"][0]["env"].to_string().contains("HTTPS_PROXY"));
    }

    for taken in [
        json!({ "labels": { "reweave.io/cluster": "a" } }),
        json!({ "env": [{ "name": "POD_IP" }] }),
    ] {
        world.cluster.spec.pods = typed(taken);
        assert_eq!(world.settle(ALL_STEPS, |_| {}), []);
        assert!(world.problems().contains(&"InvalidSpec"));
    }
}

#[test]
fn a_root_secret_of_the_users_own_is_awaited_and_never_made() {
    let mut world = World::new();
    let root = world.observed.secrets.remove("main-root").unwrap();
    world.cluster.spec.root_secret = Some("mine".into());
    assert!(world.problems().contains(&"SecretMissing"));
    assert_eq!(secrets::changes(&world.cluster, &world.observed).unwrap(), []);

    world.observed.secrets.insert("mine".into(), root);
    world.settle(ALL_STEPS, |_| {});
    assert_eq!(world.problems(), NONE);
    assert!(!json!(world.observed.pods).to_string().contains("main-root"));
}

#[test]
fn a_secret_that_cert_manager_has_made_or_taken_over_is_never_written() {
    let make_secrets = |world: &mut World| {
        let mut written = Vec::new();
        for _ in 0..2 {
            for change in secrets::changes(&world.cluster, &world.observed).unwrap() {
                kubernetes::make(&mut world.observed, &change);
                written.push(change.name().to_owned());
            }
        }
        written
    };
    let mut world = World::new();
    world.observed.secrets.clear();
    make_secrets(&mut world);
    world.settle(ALL_STEPS, |_| {});

    let mut foreign = certificate("main-tls", &[]);
    foreign.metadata.labels = world.observed.secrets["main-tls"].metadata.labels.clone();
    foreign
        .annotations_mut()
        .insert("cert-manager.io/certificate-name".into(), "main-tls".into());
    let mut new = World::new();
    new.observed.secrets.clear();
    for mut world in [world, new] {
        world.observed.secrets.insert("main-tls".into(), foreign.clone());
        let written = make_secrets(&mut world);
        assert_eq!(written.last().unwrap(), "main-peers");
        assert!(!written.contains(&"main-tls".into()));
        world.settle(ALL_STEPS, |_| {});
        assert_eq!(world.problems(), ["NameTaken"]);
        assert!(!json!(world.observed.pods).to_string().contains("main-tls"));
    }
}

#[test]
fn ready_waits_until_the_service_answers() {
    let mut world = running();
    world.observed.probes.is_refused = true;
    assert_eq!(world.problems(), ["NoEndpoints"; 2]);
    world.observed.probes.is_refused = false;
    world.observed.slices.remove("of-s3");
    assert_eq!(world.problems(), ["NoEndpoints"; 2]);
}

#[test]
fn buckets_get_names_and_clients_are_told_of_them_only_if_they_resolve_and_are_certified() {
    let mut world = running();
    for (buckets, slices) in [(1500, 2), (1, 1)] {
        world.observed.buckets = (0..buckets).map(|number| format!("bucket-{number}")).collect();
        world.observed.buckets.insert("with.dot".into());
        world.settle(ALL_STEPS, |_| {});
        assert_eq!(
            (
                serving::named_buckets(&world.observed).len(),
                world.observed.slices.len() - 1
            ),
            (buckets, slices)
        );
    }

    let endpoint = |world: &World| world.plan().status.bucket_endpoint;
    assert_eq!(endpoint(&world), None);
    world.observed.probes.do_names_resolve = true;
    assert_eq!(endpoint(&world).unwrap(), "http://main-buckets.ns.svc");

    world.cluster.spec.s3.tls_secret = Some("s3".into());
    world.observed.secrets.insert(
        "s3".into(),
        certificate("s3", &["main-s3.ns.svc", "main-buckets.ns.svc"]),
    );
    assert_eq!(endpoint(&world), None);
    world.observed.secrets.insert(
        "s3".into(),
        certificate("s3", &["*.main-buckets.ns.svc", "main-buckets.ns.svc"]),
    );
    assert_eq!(endpoint(&world).unwrap(), "https://main-buckets.ns.svc");
}

/// All agents run, and are cut off from the catalogue.
fn cut_off() -> World {
    let mut world = running();
    let now = world.observed.now;
    for (_, pod) in world
        .observed
        .pods
        .iter_mut()
        .filter(|(name, _)| !name.contains("catalog"))
    {
        set_ready(pod, false, now);
        let status = json!([{ "state": { "running": { "startedAt": now } } }]);
        pod.status.as_mut().unwrap().container_statuses = typed(status);
    }
    world.observed.now += Duration::from_secs(3600);
    world
}

fn deletions(world: &World) -> usize {
    let steps = world.plan().steps.into_iter();
    steps
        .filter(|step| matches!(step, Step::Change(Change::Delete(_))))
        .count()
}

#[test]
fn agents_that_are_unready_but_may_serve_their_chunks_restart_only_in_turn() {
    let mut world = cut_off();
    world.cluster.spec.image = Some("next".into());
    assert_eq!(deletions(&world), 3);
    world.observed.control = None;
    assert_eq!(deletions(&world), 0);
}

#[test]
fn an_outage_of_the_catalogue_does_not_complete_the_deletion_of_claims_in_use() {
    let mut world = cut_off();
    for claim in world.observed.claims.values_mut() {
        claim.metadata.deletion_timestamp = typed(json!("2000-01-01T00:00:00Z"));
    }
    world.observed.control = None;
    world.observed.quorum = None;
    assert_eq!(deletions(&world), 0);
}

#[test]
fn no_certificate_is_issued_by_an_authority_that_somebody_has_put_in_the_place_of_the_pods() {
    let mut world = World::new();
    world.observed.secrets.clear();
    for _ in 0..2 {
        for change in secrets::changes(&world.cluster, &world.observed).unwrap() {
            kubernetes::make(&mut world.observed, &change);
        }
    }
    world.observed.now += Duration::from_secs(40 * 86_400);
    assert_eq!(secrets::changes(&world.cluster, &world.observed).unwrap().len(), 1);

    world
        .observed
        .secrets
        .insert("main-ca".into(), certificate("main-ca", &[]));
    assert_eq!(secrets::changes(&world.cluster, &world.observed).unwrap(), []);
    assert!(world.problems().contains(&"NameTaken"));
}
