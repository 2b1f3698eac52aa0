//! Compares every write to Kubernetes with what was recorded for the same spec.
//!
//! **A difference here restarts users' pods.** A pod's revision is a hash of its manifest, so an operator that builds
//! another one, if only by a null or an empty list, restarts every agent or catalogue member as soon as it is upgraded.
//! So a new field must leave the manifests of a spec that does not set it as they are. Record them again only for a
//! change that all pods are meant to get, and say so under "Upgrade" in `docs/kubernetes.md`.
//!
//! Each `golden/NAME.txt` has a line for each write, with a hash of all of it, and shows the first write of each sort
//! in full. The specs beside them are the release's README and examples, and two that set every other field.
//! `REWEAVE_RECORD=1` writes the file of a new test.

use std::{collections::BTreeSet, fs, path::PathBuf, sync::Arc, time::Duration};

use serde_json::{Value, json};

use super::{
    kubernetes::{self, typed},
    world::{ALL_STEPS, World},
};
use crate::{
    api::{DeletionPolicy, StorageCluster},
    change::{Change, digest},
    cluster::{deletion, plan::Step, secrets},
    machines::Machine,
};

fn golden_file(name: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR"))
        .join("src/cluster/tests/golden")
        .join(name)
}

/// Three machines make a rack, and the racks are dealt over three zones.
fn machine(cluster: &StorageCluster, index: usize) -> (String, Machine) {
    let spec = &cluster.spec;
    let rack = index / 3;
    let zone_label = spec.topology.zone_label.as_deref();
    let rack_label = spec.topology.rack_label.as_deref();

    let mut labels = spec.node_selector.clone();
    labels.extend(spec.catalog.node_selector.clone().unwrap_or_default());
    labels.insert(
        zone_label.unwrap_or("topology.kubernetes.io/zone").into(),
        format!("z{}", rack % 3 + 1),
    );
    labels.insert(
        rack_label.unwrap_or("topology.reweave.io/rack").into(),
        format!("r{}", rack + 1),
    );

    let name = format!("r{}n{}.storage.example.com", rack + 1, index % 3 + 1);
    let machine = Machine {
        labels,
        ready: true,
        cordoned: false,
    };
    (name, machine)
}

/// The cluster of `golden/NAME.yaml`, with everything that it names, and nothing made yet.
fn world(name: &str, machines: usize) -> World {
    let yaml = fs::read_to_string(golden_file(&format!("{name}.yaml"))).unwrap();
    let mut cluster: StorageCluster = typed(serde_saphyr::from_str(&yaml).unwrap());
    cluster.metadata.namespace = Some("storage".into());
    cluster.metadata.uid = Some("1".into());
    cluster.metadata.resource_version = Some("1".into());

    let machines = (0..machines).map(|index| machine(&cluster, index)).collect();
    let classes = [&cluster.spec.storage.storage_class_name, cluster.spec.catalog_class()].map(String::clone);
    let mut world = World::with_cluster(cluster);
    world.observed.machines = Arc::new(machines);
    world.observed.classes = classes.map(|name| (name, Default::default())).into();

    let data = json!({ "uri": "eA==", "ca.crt": "eA==", "tls.crt": "eA==", "tls.key": "eA==" });
    for name in ["database", "backups", "s3-certificate"] {
        let secret = typed(json!({ "data": data }));
        world.observed.secrets.insert(name.into(), secret);
    }
    world
}

/// The text of a golden file.
#[derive(Default)]
struct Transcript {
    text: String,
    /// The sorts of write that have been shown in full.
    shown: BTreeSet<String>,
}

impl Transcript {
    fn heading(&mut self, heading: &str) {
        self.text += &format!("# {heading}\n");
    }

    fn record(&mut self, change: &Change) {
        let verb = match change {
            Change::Create(_) => "create",
            Change::ApplyNew(_) => "apply-new",
            Change::Apply(_) => "apply",
            Change::Merge(_) => "merge",
            Change::Delete(_) => "delete",
            Change::ForceDelete(_) => "force-delete",
            Change::Evict(_) => "evict",
        };
        let mut object = change.object().clone();
        // The release had no archive to mark. No pod depends on a claim's annotations.
        if change.kind() == "PersistentVolumeClaim"
            && let Some(Value::Object(annotations)) = object.pointer_mut("/metadata/annotations")
        {
            annotations.remove("reweave.io/archived");
        }
        object.sort_all_objects();
        if let Some(Value::Object(secrets)) = object.get_mut("stringData") {
            for value in secrets.values_mut() {
                *value = json!("RANDOM");
            }
        }

        let text = |pointer| object.pointer(pointer).and_then(Value::as_str);
        let kind = change.kind();
        let name = change.name();
        self.text += &format!("{verb} {kind} {name} {}", digest(&object));
        if let Some(revision) = text("/spec/template/metadata/annotations/reweave.io~1revision") {
            self.text += &format!(" revision {revision}");
        }
        self.text += "\n";

        let component = text("/metadata/labels/app.kubernetes.io~1component").unwrap_or_default();
        if self.shown.insert(format!("{verb} {kind} {component}")) {
            self.text += &format!("    {object}\n");
        }
    }

    /// Records all that the operator writes until the cluster is as its spec says.
    fn settle(&mut self, world: &mut World) {
        for change in deletion::changes(&world.cluster, &world.observed) {
            self.record(&change);
        }
        for step in world.settle(ALL_STEPS, |_| {}) {
            if let Step::Change(change) = step {
                self.record(&change);
            }
        }
        let mut problems = world.problems();
        problems.retain(|reason| !["BackupPending", "TooFewZones"].contains(reason));
        assert!(problems.is_empty(), "{problems:?}");
    }

    /// Records the Secrets of a new cluster, and the first renewal. They are random, so plans never see them.
    fn secrets(&mut self, mut world: World) {
        world.observed.secrets.clear();
        for days in [0, 0, 31] {
            world.observed.now += Duration::from_secs(days * 86_400);
            for change in secrets::changes(&world.cluster, &world.observed).unwrap() {
                self.record(&change);
                kubernetes::make(&mut world.observed, &change);
            }
        }
    }

    fn compare(&self, name: &str) {
        let file = golden_file(&format!("{name}.txt"));
        if std::env::var_os("REWEAVE_RECORD").is_some() && !file.exists() {
            fs::write(&file, &self.text).unwrap();
        }
        let recorded = fs::read_to_string(file).unwrap();
        let only_in = |text: &str, other: &str| {
            let lines = text.lines().filter(|line| !other.lines().any(|same| same == *line));
            lines.take(4).collect::<Vec<_>>().join("\n")
        };
        assert!(
            self.text == recorded,
            "the writes or their order differ from golden/{name}.txt, so an upgrade may restart users' pods\n\n\
             recorded:\n{}\n\nbuilt:\n{}",
            only_in(&recorded, &self.text),
            only_in(&self.text, &recorded),
        );
    }
}

fn check_new_cluster(name: &str, machines: usize) {
    let mut world = world(name, machines);
    let mut transcript = Transcript::default();
    transcript.secrets(world.clone());
    transcript.settle(&mut world);
    transcript.compare(name);
}

#[test]
fn the_readme_cluster_is_as_recorded() {
    check_new_cluster("readme", 12);
}

#[test]
fn the_examples_are_as_recorded() {
    check_new_cluster("one-node", 1);
    check_new_cluster("racks", 15);
    check_new_cluster("three-zones", 9);
}

#[test]
fn a_cluster_on_etcd_with_every_field_set_is_as_recorded() {
    check_new_cluster("etcd-in-full", 9);
}

#[test]
fn a_cluster_on_postgres_is_as_recorded() {
    check_new_cluster("postgres", 4);
}

#[test]
fn the_changes_to_a_running_cluster_are_as_recorded() {
    let mut world = world("readme", 12);
    world.settle(ALL_STEPS, |_| {});
    let mut transcript = Transcript::default();

    transcript.heading("New images");
    world.cluster.spec.image = Some("next".into());
    world.cluster.spec.catalog.image = Some("next".into());
    transcript.settle(&mut world);

    transcript.heading("A member loses its volume");
    world.observed.claims.get_mut("main-catalog-0").unwrap().status = typed(json!({ "phase": "Lost" }));
    transcript.settle(&mut world);

    transcript.heading("The catalogue moves to PostgreSQL");
    world.cluster.spec.catalog.postgres_secret = Some("database".into());
    transcript.settle(&mut world);

    transcript.heading("The deletion policy becomes Destroy");
    world.cluster.spec.deletion_policy = DeletionPolicy::Destroy;
    transcript.settle(&mut world);

    transcript.compare("changes");
}
