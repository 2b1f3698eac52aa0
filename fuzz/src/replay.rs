//! Runs each target on its seeds, its corpus and every input that ever failed it. This needs no fuzzer.
//!
//! `targets` has a file for each parser, `target` what they share, and `rig` the cluster that most of them run.
#![allow(clippy::unwrap_used)]

mod rig;
mod target;
mod targets;

use std::{collections::BTreeSet, fs, panic::catch_unwind, path::Path};

use rig::{activity::Activity, cluster::Cluster, simulate};

#[test]
fn every_seed_is_accepted() {
    for target in targets::ALL {
        let seeds = (target.seeds)();
        assert!(!seeds.is_empty(), "{} has no seed", target.name);
        for seed in seeds {
            assert!(target.check(&seed), "{} refused {}", target.name, seed.escape_ascii());
        }
    }
}

#[test]
fn no_kept_input_fails() {
    let mut failed = Vec::new();
    for target in targets::ALL {
        for (name, input) in target.kept_inputs() {
            if catch_unwind(|| target.check(&input)).is_err() {
                failed.push(format!("{} {name}", target.name));
            }
        }
    }
    assert!(failed.is_empty(), "{failed:#?}");
}

/// Otherwise the targets would try nothing but its first error.
#[test]
fn every_activity_succeeds_in_a_sound_cluster() {
    for (activity, number) in Activity::ALL.into_iter().zip(0..) {
        assert_eq!(activity as u8, number);
        assert!(
            simulate(async { activity.run(&Cluster::start()).await }),
            "{activity:?}"
        );
    }
}

#[test]
fn all_kept_inputs_belong_to_a_target() {
    let names: BTreeSet<_> = targets::ALL.iter().map(|target| target.name).collect();
    for directory in ["corpus", "failures"] {
        for entry in fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(directory)).unwrap() {
            let name = entry.unwrap().file_name();
            assert!(names.contains(name.to_str().unwrap()), "{directory}/{}", name.display());
        }
    }
}
