//! The real datapath and control loop under faults, on a simulated network, clock and disk.
//!
//! `REWEAVE_SEEDS=100..10000` runs other seeds, and `7..8` replays one.
//!
//! Each file beside this one tells the stories of one subject, and runs them with [`simulate`]:
//!
//! - `storm`: random faults and jobs among busy clients, after which no acknowledged byte may be lost.
//! - `requests`: the same for S3's own requests, with copies, encryption, revoked keys and deleted buckets.
//! - `versions`: versions, locks and rewinds against a model, and clients that race for one key.
//! - `moving`: a catalogue that moves to another store.
//! - `recovery`: the loss of the catalogue, at any instant of a storm.
//! - `archive`: its copies, its size, and a catalogue that is behind it.
//! - `disaster`: more damage than the code tolerates.
//! - `fuzz`: garbled messages, files and records.
//! - `adoption`: old copies of chunks that come back into use.
//! - `waiting`: agents whose catalogue is lost, is another's, or goes back in time.
//! - `hold`: no deletes while a newer state of the catalogue may exist.
//! - `lost_commits`: gateways that remember stripes which the catalogue has forgotten.
//! - `departures`: nodes that leave while a backup has files on them.
//! - `retirement`: a disk that leaves while its node stays, and a node in maintenance.
//! - `reporting`: health and alerts that follow the truth.
//! - `space`: full disks, and getting room back.
//! - `upgrade`: raising the format, and sealing keys.
//! - `full_catalog`: a catalogue that takes only deletes.
//! - `zones`: what crosses between them, and a zone that joins late.
//! - `slow_nodes`: requests and jobs that go around them, and storms of nothing else.
//! - `rate_limit` and `slow_clients`: how fast things go, by the simulated clock.
//!
//! They are told with what is in `harness`:
//!
//! - `world` is the cluster, of some `shape`, with a `coordinator`, on a simulated `network`, `catalog` and `disk`.
//! - `clients` make random requests, and `objects` those that a story asks for.
//! - A `tenant` makes random requests of `s3` itself, with some `secrecy`. `usage` counts what it has left.
//! - `faults` draws what happens in a storm, `limps` how a node is slow, and `garble` what happens to bytes.
//! - `referee` checks each commit, and `oracle` works out which objects damage has cost.
#![allow(clippy::unwrap_used)]

mod adoption;
mod archive;
mod departures;
mod disaster;
mod full_catalog;
mod fuzz;
mod harness;
mod hold;
mod late;
mod lost_commits;
mod moving;
mod rate_limit;
mod recovery;
mod reporting;
mod requests;
mod retirement;
mod slow_clients;
mod slow_nodes;
mod space;
mod storm;
mod upgrade;
mod versions;
mod waiting;
mod zones;

use std::{cell::Cell, ops::Range, sync::Once};

thread_local!(static PANICKED: Cell<bool> = const { Cell::new(false) });

fn seeds(default: Range<u64>) -> Range<u64> {
    let Ok(seeds) = std::env::var("REWEAVE_SEEDS") else {
        return default;
    };
    let (first, end) = seeds.split_once("..").expect("REWEAVE_SEEDS is like 0..100");
    first.parse().unwrap()..end.parse().unwrap()
}

/// Runs a story on a thread of its own, whose clock is simulated and whose randomness follows from `seed`.
fn simulate<F: Future<Output: Send + 'static>>(seed: u64, story: impl FnOnce() -> F + Send + 'static) -> F::Output {
    record_panics();
    let run = move || {
        reweave_types::seed_thread(seed);
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .start_paused(true)
            .build()
            .unwrap();
        let outcome = runtime.block_on(story());
        // A task can also panic as it is dropped.
        drop(runtime);
        assert!(!PANICKED.get(), "a task panicked");
        outcome
    };

    let thread = std::thread::Builder::new()
        .name(format!("seed {seed}"))
        .stack_size(16 << 20)
        .spawn(run)
        .unwrap();
    thread.join().unwrap_or_else(|_| panic!("seed {seed} failed"))
}

/// The runtime would swallow a panic in a background task.
fn record_panics() {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            PANICKED.set(true);
            report(panic);
        }));
    });
}
