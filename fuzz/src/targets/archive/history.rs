//! A made-up history of the catalogue for each timeline, and the files that tell it truly.
//!
//! They are written here, not by the coordinator, so that any set of them can be had, and any body given a checksum.

use crc_fast::CrcAlgorithm;
use reweave_catalog::Table;

use crate::rig::{
    fixture::{CLUSTER, FIXTURE},
    store::Entries,
};

const FORMAT: &[u8] = b"REWEAVE-ARCHIVE-2";
const KEYS: u8 = 5;
const COMMITS_PER_FRAME: usize = 2;

pub(super) struct File {
    pub(super) name: String,
    pub(super) bytes: Vec<u8>,
}

impl File {
    pub(super) fn empty(name: String) -> Self {
        let bytes = Vec::new();
        Self { name, bytes }
    }

    /// Adds a frame whose checksum is right for a file of this name.
    pub(super) fn append(&mut self, body: &[u8]) {
        let timeline = self.name.split_once("-journal-");
        let place = match timeline.map(|(digits, _)| u64::from_str_radix(digits, 16)) {
            Some(Ok(timeline)) => &timeline.to_le_bytes(),
            _ => self.name.as_bytes(),
        };
        let covered = [FORMAT, &CLUSTER.0.to_le_bytes(), place, body].concat();
        let checksum = crc_fast::checksum(CrcAlgorithm::Crc64Nvme, &covered);
        self.bytes.extend((body.len() as u32).to_le_bytes());
        self.bytes.extend(checksum.to_le_bytes());
        self.bytes.extend(body);
    }
}

#[derive(Clone, Copy)]
pub(super) struct History {
    pub(super) timeline: u8,
}

impl History {
    /// Each commit writes one of a few keys, or deletes it.
    fn write(self, revision: u8) -> (Vec<u8>, Option<Vec<u8>>) {
        let value = (!revision.is_multiple_of(3)).then(|| vec![self.timeline, revision]);
        (vec![Table::Object as u8, revision % KEYS], value)
    }

    /// Those keys, at a revision.
    pub(super) fn state(self, revision: u8) -> Entries {
        let last_writes = (revision.saturating_sub(KEYS - 1).max(1)..=revision).map(|at| self.write(at));
        last_writes.filter_map(|(key, value)| Some((key, value?))).collect()
    }

    fn file(self, word: &str, numbers: &[u64]) -> File {
        let numbers: String = numbers.iter().map(|number| format!("-{number:016x}")).collect();
        File::empty(format!("{:016x}-{word}{numbers}", self.timeline))
    }

    /// The body of a frame of the journal.
    pub(super) fn run(self, revisions: &[u8]) -> Vec<u8> {
        let commit = |&revision: &u8| (u64::from(revision), vec![self.write(revision)]);
        let commits: Vec<_> = revisions.iter().map(commit).collect();
        let after = u64::from(revisions[0] - 1);
        let time = 0u64;
        postcard::to_stdvec(&(after, time, commits)).unwrap()
    }

    pub(super) fn journal(self, after: u8, through: u8) -> File {
        let mut file = self.file("journal", &[after.into(), through.into()]);
        let revisions: Vec<u8> = (after..through).map(|before| before + 1).collect();
        for revisions in revisions.chunks(COMMITS_PER_FRAME) {
            file.append(&self.run(revisions));
        }
        file
    }

    /// The part with the cluster's members, one that was read at `from` and one at `until`, and the end.
    pub(super) fn snapshot(self, from: u8, until: u8) -> Vec<File> {
        let is_member = |key: &[u8]| [Table::Cluster as u8, Table::Node as u8, Table::Volume as u8].contains(&key[0]);
        let mut parts = [FIXTURE.entries.clone(), self.state(from), self.state(until)];
        parts[0].retain(|key, _| is_member(key));
        parts[1].retain(|key, _| key[1] < KEYS / 2);
        parts[2].retain(|key, _| key[1] >= KEYS / 2);

        let id = u16::from_be_bytes([from, until]).into();
        let mut files = Vec::new();
        for (entries, number) in parts.iter().zip(0..) {
            let mut file = self.file("part", &[id, number]);
            file.append(&postcard::to_stdvec(entries).unwrap());
            files.push(file);
        }
        let mut end = self.file("snapshot", &[from.into(), until.into(), id, parts.len() as u64]);
        end.append(&postcard::to_stdvec(&Entries::new()).unwrap());
        files.push(end);
        files
    }
}
