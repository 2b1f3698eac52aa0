//! The bytes of the archive's files.
//!
//! A file is a run of frames, each a 32-bit length, a 64-bit checksum and a body in postcard. The checksum also covers
//! the format and where the frame belongs, so one that has strayed fails it. A journal's frames can be used one by
//! one, and two of its files joined are a third.
//!
//! An access key whose secret is in the clear is written as if it were absent. It comes in when it is sealed.

use crc_fast::{CrcAlgorithm, Digest};
use reweave_catalog::{
    Change, Commit, Entry, Revision,
    records::{StoredKey, Time, Timeline},
};
use reweave_types::ClusterId;
use serde::{Deserialize, Serialize, Serializer};

use super::name::{FileName, Kind, Segment};

const FORMAT: &[u8] = b"REWEAVE-ARCHIVE-2";
const HEADER_BYTES: usize = 12;

/// serde would write a bare slice one byte at a time.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
pub(super) struct Bytes<'a>(pub(super) &'a [u8]);

impl Serialize for Bytes<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}

/// A key and its value, or `None` if it was deleted.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Write<'a> {
    #[serde(borrow)]
    pub(super) key: Bytes<'a>,
    pub(super) value: Option<Bytes<'a>>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Logged<'a> {
    pub(super) revision: u64,
    #[serde(borrow)]
    pub(super) writes: Vec<Write<'a>>,
}

impl<'a> From<&'a Commit> for Logged<'a> {
    fn from(commit: &'a Commit) -> Self {
        let writes = commit.changes.iter().map(|Change { key, value, .. }| Write {
            key: Bytes(key),
            value: value
                .as_deref()
                .filter(|value| !StoredKey::is_clear(key, value))
                .map(Bytes),
        });
        Self {
            revision: commit.revision.0,
            writes: writes.collect(),
        }
    }
}

/// A frame of the journal: the commits that follow a revision.
#[derive(Serialize, Deserialize)]
pub(super) struct Run<'a> {
    pub(super) after: u64,
    /// When the last of them reached the archive.
    pub(super) time: Time,
    #[serde(borrow)]
    pub(super) commits: Vec<Logged<'a>>,
}

impl Run<'_> {
    pub(super) fn through(&self) -> Revision {
        Revision(self.commits.last().map_or(self.after, |commit| commit.revision))
    }

    fn is_in_order(&self) -> bool {
        let revisions = self.commits.iter().map(|commit| commit.revision);
        std::iter::once(self.after).chain(revisions).is_sorted_by(|a, b| a < b)
    }
}

/// Writes and reads the files of one cluster.
#[derive(Clone, Copy)]
pub(super) struct Codec(pub(super) ClusterId);

impl Codec {
    pub(super) fn encode_run(self, timeline: Timeline, after: Revision, commits: &[Commit]) -> Vec<u8> {
        let run = Run {
            after: after.0,
            time: Time::now(),
            commits: commits.iter().map(Logged::from).collect(),
        };
        self.frame(&timeline.0.to_le_bytes(), &run)
    }

    /// The frames that are sound, in order.
    pub(super) fn decode_runs(self, timeline: Timeline, file: &[u8]) -> Vec<Run<'_>> {
        let mut rest = file;
        let mut runs = Vec::new();
        while let Some((frame, after)) = split_frame(rest) {
            let run: Option<Run<'_>> = self.open(&timeline.0.to_le_bytes(), frame);
            runs.extend(run.filter(Run::is_in_order));
            rest = after;
        }
        runs
    }

    /// For a part. The file that ends a snapshot is the same, with no entries.
    pub(super) fn encode_entries(self, name: FileName, entries: &[Entry]) -> Vec<u8> {
        let kept = entries
            .iter()
            .filter(|entry| !StoredKey::is_clear(&entry.key, &entry.value));
        let pairs = kept.map(|entry| (Bytes(&entry.key), Bytes(&entry.value)));
        self.frame(name.to_string().as_bytes(), &pairs.collect::<Vec<_>>())
    }

    /// Keys and their values, in the order of the keys.
    pub(super) fn decode_entries(self, name: FileName, file: &[u8]) -> Option<Vec<(Bytes<'_>, Bytes<'_>)>> {
        let (frame, rest) = split_frame(file)?;
        let entries: Vec<(Bytes<'_>, Bytes<'_>)> = self.open(name.to_string().as_bytes(), frame)?;
        let is_in_order = entries.is_sorted_by(|(a, _), (b, _)| a.0 < b.0);
        (is_in_order && rest.is_empty()).then_some(entries)
    }

    /// Whether the file holds all that its name says.
    pub(super) fn is_whole(self, name: FileName, file: &[u8]) -> bool {
        let Kind::Journal(Segment { after, through }) = name.kind else {
            return self.decode_entries(name, file).is_some();
        };
        let mut reached = after;
        for run in self.decode_runs(name.timeline, file) {
            if run.after != reached.0 {
                return false;
            }
            reached = run.through();
        }
        reached == through
    }

    fn frame(self, place: &[u8], body: &impl Serialize) -> Vec<u8> {
        let frame = postcard::to_extend(body, vec![0; HEADER_BYTES]);
        let mut frame = frame.expect("it is plain data, and memory is its only sink");
        let (header, body) = frame.split_at_mut(HEADER_BYTES);
        header[..4].copy_from_slice(&(body.len() as u32).to_le_bytes());
        header[4..].copy_from_slice(&self.checksum(place, body).to_le_bytes());
        frame
    }

    fn open<'a, T: Deserialize<'a>>(self, place: &[u8], frame: Frame<'a>) -> Option<T> {
        if self.checksum(place, frame.body) != frame.checksum {
            return None;
        }
        postcard::from_bytes(frame.body).ok()
    }

    fn checksum(self, place: &[u8], body: &[u8]) -> u64 {
        let mut digest = Digest::new(CrcAlgorithm::Crc64Nvme);
        for bytes in [FORMAT, &self.0.0.to_le_bytes(), place, body] {
            digest.update(bytes);
        }
        digest.finalize()
    }
}

struct Frame<'a> {
    checksum: u64,
    body: &'a [u8],
}

/// The first frame, unchecked, and what follows it.
fn split_frame(bytes: &[u8]) -> Option<(Frame<'_>, &[u8])> {
    let (len, rest) = bytes.split_first_chunk()?;
    let (checksum, rest) = rest.split_first_chunk()?;
    let (body, rest) = rest.split_at_checked(u32::from_le_bytes(*len) as usize)?;
    let checksum = u64::from_le_bytes(*checksum);
    Some((Frame { checksum, body }, rest))
}

#[cfg(test)]
mod tests {

    use super::{super::name::SnapshotId, *};

    const CODEC: Codec = Codec(ClusterId(1));
    const TIMELINE: Timeline = Timeline(2);

    fn run_after(after: u64) -> Vec<u8> {
        let change = Change {
            key: b"key".to_vec(),
            value: after.is_multiple_of(2).then(|| b"value".to_vec()),
            replaced: None,
        };
        let commit = Commit {
            revision: Revision(after + 1),
            changes: vec![change],
        };
        CODEC.encode_run(TIMELINE, Revision(after), &[commit])
    }

    fn name(kind: Kind) -> FileName {
        FileName {
            timeline: TIMELINE,
            kind,
        }
    }

    #[test]
    fn any_damage_to_a_file_is_noticed_and_so_is_a_file_out_of_place() {
        let journal = name(Kind::Journal(Segment {
            after: Revision(4),
            through: Revision(6),
        }));
        let part = |number| {
            let snapshot = SnapshotId(3);
            name(Kind::Part { snapshot, number })
        };
        let entry = Entry {
            key: b"key".to_vec(),
            value: b"value".to_vec(),
            revision: Revision(1),
        };
        let entries = CODEC.encode_entries(part(0), &[entry]);
        assert!(!CODEC.is_whole(part(1), &entries));

        for (name, file) in [(journal, [run_after(4), run_after(5)].concat()), (part(0), entries)] {
            assert_eq!(name.to_string().parse(), Ok(name));
            assert!(CODEC.is_whole(name, &file));
            assert!(!Codec(ClusterId(9)).is_whole(name, &file));
            let timeline = Timeline(9);
            assert!(!CODEC.is_whole(FileName { timeline, ..name }, &file));
            for bit in 0..8 * file.len() {
                let mut flipped = file.clone();
                flipped[bit / 8] ^= 1 << (bit % 8);
                assert!(!CODEC.is_whole(name, &flipped), "bit {bit} flipped");
                assert!(!CODEC.is_whole(name, &file[..bit / 8]), "cut at bit {bit}");
            }
        }
    }

    #[test]
    fn a_bad_frame_hides_neither_of_its_neighbours() {
        let mut bad = run_after(5);
        bad[HEADER_BYTES] ^= 1;
        let file = [run_after(4), bad, run_after(6)].concat();
        let starts: Vec<u64> = CODEC.decode_runs(TIMELINE, &file).iter().map(|run| run.after).collect();
        assert_eq!(starts, [4, 6]);
    }
}
