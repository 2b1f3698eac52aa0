//! What tells the versions of one key apart, and where their records stand.

use std::{fmt, str::FromStr};

use reweave_types::BucketId;
use serde::{Deserialize, Serialize};

use super::{stored_object::StoredObject, time::Time};
use crate::{Key, Span, record::record};

/// Follows the bucket in the keys of its history. No name begins with it, so a plain listing passes no old version.
const HISTORY: u8 = 0xff;

/// The default is that of an object in a bucket without versioning.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version {
    /// One more than that of the version which was the latest before it. The first has 0.
    pub rank: u64,
    /// A deleted version's rank may be given again, and this keeps their ids apart. The `null` version has none.
    pub random: Option<u64>,
    /// When it stopped being the latest.
    pub superseded: Option<Time>,
}

impl Version {
    pub fn id(&self) -> VersionId {
        let rank = self.rank;
        self.random
            .map_or(VersionId::Null, |random| VersionId::Ranked { random, rank })
    }
}

/// What S3 calls a version.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum VersionId {
    /// It was written while versioning was off or suspended. A key has at most one.
    Null,
    Ranked {
        random: u64,
        rank: u64,
    },
}

impl VersionId {
    /// Where to look for the version, unless a [`Signpost`] says otherwise.
    pub(crate) fn likely_rank(&self) -> u64 {
        match self {
            Self::Null => 0,
            Self::Ranked { rank, .. } => *rank,
        }
    }
}

impl fmt::Display for VersionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.write_str("null"),
            Self::Ranked { random, rank } => write!(f, "{random:016x}{rank:016x}"),
        }
    }
}

impl FromStr for VersionId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let ranked = |number: u128| Self::Ranked {
            random: (number >> 64) as u64,
            rank: number as u64,
        };
        let id = u128::from_str_radix(text, 16).map_or(Self::Null, ranked);
        (id.to_string() == text)
            .then_some(id)
            .ok_or("a version's id is null, or 32 hex digits in lower case")
    }
}

/// The rank of a past version whose id does not tell it. Keyed by the bucket, the name and that id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signpost(pub u64);
record!(Signpost, (BucketId, String, String), section "signposts");

/// The key of a [`StoredObject`].
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ObjectKey {
    pub bucket: BucketId,
    /// What S3 calls its key.
    pub name: String,
    pub slot: Slot,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Slot {
    /// The latest version, if that is an object.
    Current,
    /// The latest version, if that is a delete marker. This and the past ones are the bucket's history.
    Marker,
    /// Any other, by its rank.
    Past(u64),
}

impl Slot {
    pub fn is_latest(self) -> bool {
        !matches!(self, Self::Past(_))
    }
}

impl ObjectKey {
    pub fn current(bucket: BucketId, name: &str) -> Self {
        Self {
            bucket,
            name: name.into(),
            slot: Slot::Current,
        }
    }

    pub(crate) fn at(&self, slot: Slot) -> Self {
        Self { slot, ..self.clone() }
    }

    /// The current objects whose names start with `prefix`.
    pub fn all_current(bucket: BucketId, prefix: &str) -> Span {
        let mut span = Span::text::<StoredObject>(&bucket, prefix);
        span.end = span.end.min(Self::all_history(bucket, "").start);
        span
    }

    /// The other versions of those names. Each name's come newest first.
    pub fn all_history(bucket: BucketId, prefix: &str) -> Span {
        Span::text::<StoredObject>(&(bucket, HISTORY), prefix)
    }

    /// The past versions of this name, newest first.
    pub fn all_past(&self) -> Span {
        let history = Span::under::<StoredObject>(&(self.bucket, HISTORY, self.name.clone()));
        history.after::<StoredObject>(&self.at(Slot::Marker))
    }
}

impl Key for ObjectKey {
    fn encode(&self, out: &mut Vec<u8>) {
        self.bucket.encode(out);
        let place = match self.slot {
            Slot::Current => return self.name.encode(out),
            Slot::Marker => 0,
            Slot::Past(rank) => !rank,
        };
        out.push(HISTORY);
        self.name.encode(out);
        place.encode(out);
    }

    fn decode(bytes: &mut &[u8]) -> Option<Self> {
        let bucket = Key::decode(bytes)?;
        let Some(history) = bytes.strip_prefix(&[HISTORY]) else {
            return Some(Self::current(bucket, &String::decode(bytes)?));
        };
        *bytes = history;
        let name = Key::decode(bytes)?;
        let slot = match u64::decode(bytes)? {
            0 => Slot::Marker,
            place => Slot::Past(!place),
        };
        Some(Self { bucket, name, slot })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{record::encode_key, records::Object};

    #[test]
    fn a_current_key_is_as_the_first_release_wrote_it_and_history_lies_apart_newest_first() {
        let bucket = BucketId(7);
        let current = ObjectKey::current(bucket, "\u{10ffff}");
        let bytes = encode_key::<StoredObject>(&current);
        assert_eq!(bytes, encode_key::<Object>(&(bucket, current.name.clone())));
        assert!(ObjectKey::all_current(bucket, "").contains(&bytes));

        let mut last = bytes;
        for name in ["a", "a\0", "a/b"] {
            for slot in [Slot::Marker, Slot::Past(256), Slot::Past(1), Slot::Past(0)] {
                let key = ObjectKey::current(bucket, name).at(slot);
                let bytes = encode_key::<StoredObject>(&key);
                assert_eq!(ObjectKey::decode(&mut &bytes[1..]).as_ref(), Some(&key));
                assert!(!ObjectKey::all_current(bucket, "").contains(&bytes));
                assert!(ObjectKey::all_history(bucket, "a").contains(&bytes));
                let is_past_of_a = ObjectKey::current(bucket, "a").all_past().contains(&bytes);
                assert_eq!(is_past_of_a, name == "a" && !slot.is_latest());
                assert!(bytes > last);
                last = bytes;
            }
        }
    }

    #[test]
    fn an_id_has_one_spelling() {
        let id = VersionId::Ranked { random: 0xab, rank: 3 };
        let text = id.to_string();
        assert_eq!(text.parse(), Ok(id));
        assert_eq!("null".parse(), Ok(VersionId::Null));
        for wrong in [
            "",
            "NULL",
            &text[1..],
            &text.to_uppercase(),
            &format!("+{}", &text[1..]),
        ] {
            assert!(wrong.parse::<VersionId>().is_err(), "{wrong}");
        }
    }
}
