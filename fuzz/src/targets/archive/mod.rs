//! The archive's files on the volumes, and a recovery from them. The first field says who reads them. Each other is a
//! letter and some numbers. These add files to a disk:
//!
//! - `J` disk, timeline, after, through: a true piece of the journal.
//! - `S` disk, timeline, from, until: a true snapshot.
//! - `N` disk, and a name: an empty file.
//!
//! These change a file, which is counted back from the last:
//!
//! - `D` file: deletes it. `L` file, length: cuts it short. `A` file, another: appends that one's bytes.
//! - `X` file, a position in two bytes, and bits: flips them. `M` does that to its name.
//! - `F` file, and a body: appends a forged frame, with a good checksum.
//!
//! A recovery must change no disk, and if it fails leave a catalogue that takes another. Unless a frame was forged, it
//! must give the very state that it says it has.

mod history;

use std::{collections::BTreeMap, sync::Arc};

use reweave_catalog::{Batch, Table, records::Waiting};
use reweave_control::{
    ControlError,
    archive::{Recovered, Recovery, is_blank, recover_from_agents},
};
use reweave_volume::Disk;

use self::history::{File, History};
use crate::{
    rig::{
        activity::Activity,
        cluster::Cluster,
        disk::MemoryDisk,
        fixture::{NODES, entries_of},
        simulate,
        store::{Entries, MemoryStore},
    },
    target::{Target, fields, flip_bits, join_fields},
};

pub(super) const TARGET: Target = Target {
    name: "archive",
    run,
    seeds,
    memory_bytes: 64 << 20,
};

const FROM_DISKS: u8 = b'd';
const FROM_AGENTS: u8 = b'a';
const COORDINATOR: u8 = b'c';

/// Few, so that files often meet.
const TIMELINES: u8 = 3;
const REVISIONS: u8 = 16;
/// Files can double at each step.
const MOST_FILE_BYTES: usize = 4096;

#[derive(Default)]
struct Files {
    /// Each with its disk.
    files: Vec<(u8, File)>,
    is_forged: bool,
}

impl Files {
    fn edit(&mut self, field: &[u8]) -> Option<()> {
        let &[letter, first, ref rest @ ..] = field else {
            return None;
        };
        let history = |timeline| History {
            timeline: timeline % TIMELINES,
        };
        let added = match (letter, rest) {
            (b'J', &[timeline, after, end]) => vec![history(timeline).journal(after % REVISIONS, end % REVISIONS)],
            (b'S', &[timeline, from, until]) => history(timeline).snapshot(from % REVISIONS, until % REVISIONS),
            (b'N', name) => vec![File::empty(String::from_utf8_lossy(name).into())],
            _ => return self.change(letter, self.position(first)?, rest),
        };
        self.files.extend(added.into_iter().map(|file| (first, file)));
        Some(())
    }

    fn position(&self, back: u8) -> Option<usize> {
        self.files.len().checked_sub(usize::from(back) + 1)
    }

    fn change(&mut self, letter: u8, position: usize, rest: &[u8]) -> Option<()> {
        let (_disk, file) = &mut self.files[position];
        match (letter, rest) {
            (b'D', []) => drop(self.files.remove(position)),
            (b'L', &[len]) => file.bytes.truncate(len.into()),
            (b'X', flips) => flip_bits(&mut file.bytes, flips),
            (b'M', flips) => {
                let mut name = file.name.clone().into_bytes();
                flip_bits(&mut name, flips);
                file.name = String::from_utf8(name).ok()?;
            }
            (b'F', body) => {
                file.append(body);
                self.is_forged = true;
            }
            (b'A', &[other]) if file.bytes.len() < MOST_FILE_BYTES => {
                let more = self.files[self.position(other)?].1.bytes.clone();
                self.files[position].1.bytes.extend(more);
            }
            _ => {}
        }
        Some(())
    }
}

fn run(input: &[u8]) -> bool {
    let fields = fields(input);
    let &[reader @ (FROM_DISKS | FROM_AGENTS | COORDINATOR)] = fields[0] else {
        return false;
    };
    let mut files = Files::default();
    for field in &fields[1..] {
        files.edit(field);
    }

    simulate(async {
        let cluster = Cluster::start();
        for (disk, File { name, bytes }) in files.files {
            cluster.disks[usize::from(disk) % NODES.len()].put(&format!("archive/{name}"), bytes);
        }
        if reader == COORDINATOR {
            return Activity::Compact.run(&cluster).await;
        }

        let contents = || cluster.disks.iter().map(MemoryDisk::files).collect::<Vec<_>>();
        let before = contents();
        let store = MemoryStore::with(waiting_agents());
        let outcome = recover(&cluster, &store, reader).await;
        assert!(contents() == before, "a disk has changed");
        match &outcome {
            Ok(recovered) if !files.is_forged => check_state(recovered, store.entries()),
            Ok(_) => {}
            Err(_) => assert!(is_blank(&store.catalog()).await.unwrap()),
        }
        outcome.is_ok()
    })
}

fn waiting_agents() -> Entries {
    let mut batch = Batch::default();
    for name in NODES {
        let address = name.into();
        batch = batch.put(
            &name.into(),
            &Waiting {
                address,
                volumes: 1,
                disks: BTreeMap::new(),
            },
        );
    }
    entries_of(batch)
}

async fn recover(cluster: &Cluster, store: &MemoryStore, reader: u8) -> Result<Recovered, ControlError> {
    let catalog = store.catalog();
    if reader == FROM_AGENTS {
        return recover_from_agents(&catalog, &cluster.network.peers()).await;
    }
    let labelled = |disk: &MemoryDisk| (String::new(), Arc::new(disk.clone()) as Arc<dyn Disk>);
    let recovery = Recovery::from_disks(cluster.disks.iter().map(labelled).collect(), None).await?;
    recovery.fill(&catalog).await
}

fn check_state(recovered: &Recovered, mut entries: Entries) {
    entries.retain(|key, _| key[0] == Table::Object as u8);
    let revision = recovered.revision.try_into().unwrap();
    let mut states = (0..TIMELINES).map(|timeline| History { timeline }.state(revision));
    assert!(states.any(|state| state == entries), "it never was {entries:?}");
}

fn seeds() -> Vec<Vec<u8>> {
    let whole: [&[u8]; 3] = [b"S\0\x01\0\x02", b"J\0\x01\0\x05", b"J\x01\x01\x03\x09"];
    let forged_run = [b"F\0", &History { timeline: 1 }.run(&[10])[..]].concat();
    let extras: [&[&[u8]]; 5] = [
        &[b"S\x02\x01\x04\x07", b"M\0\0\x29\0"],
        &[b"S\x02\x02\x04\x07", b"J\x02\x02\x04\x08", b"D\x02"],
        &[b"J\x02\x01\x03\x09", b"X\0\0\x14\x01", b"L\x01\x28", b"A\x02\x01"],
        &[
            b"N\x030000000000000001-journal-0000000000000009-000000000000000a",
            &forged_run,
        ],
        &[b"S\0\x01\x01\x02", b"L\x01\0", b"F\x01\x01\x01k\x01v"],
    ];
    let input = |reader: u8, extra: &[&[u8]]| join_fields(&[&[&[reader][..]], &whole[..], extra].concat());
    let mut seeds = vec![input(FROM_AGENTS, &[]), input(COORDINATOR, &[])];
    seeds.extend(extras.map(|extra| input(FROM_DISKS, extra)));
    seeds
}
