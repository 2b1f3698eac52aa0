//! Replacing the authority of a running cluster.

use std::collections::BTreeMap;

use super::{
    kubernetes,
    stories::assert_at_most_one_rack_and_member_down,
    world::{ALL_STEPS, World},
};
use crate::cluster::{reconcile::add_secrets, secrets};

fn entry(world: &World, secret: &str, key: &str) -> String {
    secrets::text(&world.observed.secrets[secret], key).unwrap()
}

#[test]
fn every_pod_trusts_the_signer_at_each_step_and_at_last_none_trusts_the_old_one() {
    for max_steps in [ALL_STEPS, 1] {
        let mut world = World::new();
        world.observed.secrets.clear();
        for _ in 0..2 {
            for change in secrets::changes(&world.cluster, &world.observed).unwrap() {
                kubernetes::make(&mut world.observed, &change);
            }
        }
        world.settle(ALL_STEPS, |_| {});
        let leaked = entry(&world, "main-ca", "tls.crt");
        world.cluster.spec.authority_generation = Some(1);

        // As etcd does, a pod reads its authorities only as it starts.
        let mut trusted = BTreeMap::<String, String>::new();
        let is_done = (0..1000).any(|_| {
            trusted.retain(|pod, _| world.observed.pods.contains_key(pod));
            world.tick();
            trusted.retain(|pod, _| world.observed.pods.contains_key(pod));
            for pod in world.observed.pods.keys() {
                trusted
                    .entry(pod.clone())
                    .or_insert(entry(&world, "main-tls", "ca.crt"));
            }
            let signer = entry(&world, "main-ca", "tls.crt");
            assert!(trusted.values().all(|authorities| authorities.contains(&signer)));
            assert_at_most_one_rack_and_member_down(&world);

            let mut plan = world.plan();
            add_secrets(&world.cluster, &world.observed, &mut plan);
            plan.steps.iter().take(max_steps).for_each(|step| world.take(step));
            plan.status.authority_generation == Some(1)
        });
        assert!(is_done);
        assert_eq!(trusted.len(), 15);
        assert!(trusted.values().all(|authorities| !authorities.contains(&leaked)));
    }
}
