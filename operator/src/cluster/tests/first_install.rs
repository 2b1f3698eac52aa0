//! When a blank catalogue gets a new cluster, and in which format.

use reweave_catalog::records::Format;

use super::{
    mishaps::{LONG, steps},
    recovery::{NONE, running, set_recover},
    site::{OLD_IMAGE, Site},
};
use crate::cluster::plan::Step;

#[test]
fn a_first_install_does_not_wait_for_machines_without_volumes() {
    let mut site = Site::new(2);
    site.disks.retain(|name, _| &name[2..4] == "n1");
    site.offer_disks();
    site.settle();
    assert_eq!(steps(&site), [Step::Establish(Format::NEWEST)]);
}

#[test]
fn a_first_install_gets_the_format_that_its_image_knows() {
    for (image, format) in [(OLD_IMAGE, Format::V1), ("newer", Format::NEWEST)] {
        let mut site = Site::new(2);
        site.world.cluster.spec.image = Some(image.into());
        site.tainted = site.world.observed.machines.keys().cloned().collect();
        site.run(LONG);
        assert_eq!(site.fillings, []);

        site.tainted.clear();
        site.run(LONG);
        assert_eq!(steps(&site), [Step::Establish(format)]);
        assert_eq!(site.world.problems(), NONE);
    }
}

#[test]
fn agents_that_cannot_be_reached_are_not_taken_for_old_ones() {
    let mut site = running(2);
    site.world.cluster.spec.image = Some("newer".into());
    site.are_agents_unreachable = true;
    site.delete_namespace();
    site.offer_disks();
    site.run(LONG);
    assert_eq!(site.fillings, []);
}

#[test]
fn old_agents_get_no_new_cluster_on_claims_that_have_served() {
    let mut site = running(2);
    site.world.cluster.spec.image = Some(OLD_IMAGE.into());
    site.settle();
    site.fillings.clear();
    site.lose_catalog();
    site.run(LONG);
    assert!(site.world.observed.vacancy.is_some());
    assert_eq!(site.fillings, []);
}

#[test]
fn the_search_leaves_its_volumes_to_an_agent_that_waits_for_something_else() {
    let machines: Vec<_> = Site::new(2).world.observed.machines.keys().cloned().collect();
    for tainted in [1, 8] {
        let mut site = Site::new(2);
        site.tainted = machines[..tainted].iter().cloned().collect();
        set_recover(&mut site, true);
        assert_eq!(site.fillings.len(), usize::from(tainted == 1));

        site.tainted.clear();
        site.settle();
        assert_eq!(steps(&site), [Step::Establish(Format::NEWEST)]);
        assert_eq!(site.world.problems(), NONE);
        assert_eq!(site.served_chunks().len(), 8);
    }
}
