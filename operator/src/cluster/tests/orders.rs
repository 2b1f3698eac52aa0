//! Disks that are added before their volumes exist.

use kube::ResourceExt;
use serde_json::json;

use super::{
    disks::{add_disk, claim, message, served, site},
    kubernetes::typed,
    site::Site,
};
use crate::{
    cluster::{claims::SELECTED_NODE, observed::Class, volumes},
    report::ConditionType,
};

fn pod_ids(site: &Site) -> Vec<Option<String>> {
    site.world.observed.pods.values().map(ResourceExt::uid).collect()
}

/// Each agent has one disk, and is to have another that its provisioner has not made.
fn site_with_orders() -> Site {
    let mut site = Site::new(2);
    site.settle();
    site.volumes.retain(|_, volume| volumes::claimant(volume).is_some());
    site.disks.retain(|name, _| site.volumes.contains_key(name));
    let before = pod_ids(&site);

    site.world.cluster.spec.storage.volumes_per_node = 2;
    site.settle();
    assert_eq!(pod_ids(&site), before);
    site
}

#[test]
fn an_agent_is_not_restarted_for_an_added_disk_until_that_has_been_made_or_offered() {
    let mut site = site_with_orders();
    assert!(message(&site, ConditionType::DisksReady).contains("has no volume yet"));

    // So a provisioner says that it has no room.
    claim(&mut site, "r4n2", 1).annotations_mut().remove(SELECTED_NODE);
    site.settle();
    assert_eq!(claim(&mut site, "r4n2", 1).annotations()[SELECTED_NODE], "r4n2");

    add_disk(&mut site, "r4n2-2");
    let name = claim(&mut site, "r4n2", 1).name_any();
    site.bind(&name, "r4n2-2");
    add_disk(&mut site, "r3n2-2");
    site.settle();
    assert_eq!(
        ["r4n2", "r3n2", "r4n1"].map(|node| served(&site, node).len()),
        [2, 2, 1]
    );
    assert!(!claim(&mut site, "r3n2", 1).annotations().contains_key(SELECTED_NODE));
}

#[test]
fn an_order_is_withdrawn_with_its_disk_and_placed_again_with_it() {
    let mut site = site_with_orders();
    let before = pod_ids(&site);
    for count in [1, 2] {
        site.world.cluster.spec.storage.volumes_per_node = count;
        site.settle();
        let is_asked = claim(&mut site, "r4n2", 1).annotations().contains_key(SELECTED_NODE);
        assert_eq!((is_asked, pod_ids(&site)), (count == 2, before.clone()));
    }
}

#[test]
fn a_claim_with_no_volume_stays_left_out_in_a_pool_of_another_class() {
    let mut site = site(2, 1);
    site.settle();
    site.world.cluster.spec.storage.volumes_per_node = 3;
    site.settle();

    site.world.observed.classes.insert("made".into(), Class::default());
    let storage = json!({ "storageClassName": "made", "size": "1Gi", "volumesPerNode": 3 });
    site.world.cluster.spec.pools = typed(json!([{ "name": "a", "nodeSelector": { "a": "yes" }, "storage": storage }]));
    site.world.machine("r4n2").labels.insert("a".into(), "yes".into());
    site.settle();
    assert_eq!(served(&site, "r4n2").len(), 2);
}
