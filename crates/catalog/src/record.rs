//! How a typed record becomes an entry, and comes back from one.

use std::ops::Deref;

use serde::{Serialize, de::DeserializeOwned};

use crate::{CatalogError, Entry, Key, Revision};

/// The first byte of every key.
#[derive(Clone, Copy, Debug)]
#[repr(u8)]
pub enum Table {
    AccessKey = b'a',
    BlobPage = b'b',
    Bucket = b'B',
    Cluster = b'C',
    Damage = b'd',
    Dead = b'D',
    Garbage = b'g',
    Job = b'j',
    Kept = b'k',
    LastBackup = b'l',
    Leader = b'L',
    Manifest = b'm',
    NextStripe = b'N',
    Node = b'n',
    Object = b'o',
    Part = b'p',
    PartsChanged = b'P',
    Reference = b'r',
    Stripe = b's',
    Unclaimed = b'U',
    Upload = b'u',
    Volume = b'v',
}

/// A value is its version's byte and then the record in postcard's encoding, which has no field names. So any change
/// to a stored type, or to one that it contains, needs a new version and a migration.
pub trait Record: Serialize + DeserializeOwned + Send + Sync + 'static {
    const TABLE: Table;
    /// The set of tables is released, and so closed. A later kind of record has a named section of the cluster's.
    const SECTION: Option<&str> = None;
    const VERSION: u8 = 1;
    type Key: Key;

    /// The version in which this value is stored.
    fn version(&self) -> u8 {
        Self::VERSION
    }

    /// Reads what follows a value's version. `None` if that version is not known.
    fn from_version(version: u8, body: &[u8]) -> Option<Result<Self, String>> {
        (version == Self::VERSION).then(|| decode_body(body))
    }
}

/// Stores a type, under keys of the given type, in the table of the same name or in a section.
macro_rules! record {
    ($name:ident, $key:ty) => {
        impl $crate::Record for $name {
            const TABLE: $crate::Table = $crate::Table::$name;
            type Key = $key;
        }
    };
    ($name:ident, $key:ty, section $section:literal) => {
        impl $crate::Record for $name {
            const TABLE: $crate::Table = $crate::Table::Cluster;
            const SECTION: Option<&str> = Some($section);
            type Key = $key;
        }
    };
}
pub(crate) use record;

/// The table's byte, any section, and then `key`, which may be just the first parts of a record's key.
pub(crate) fn encode_key<R: Record>(key: &impl Key) -> Vec<u8> {
    let mut out = vec![R::TABLE as u8];
    if let Some(section) = R::SECTION {
        out.extend(section.bytes());
        out.push(0);
    }
    key.encode(&mut out);
    out
}

fn decode_key<R: Record>(bytes: &[u8]) -> Option<R::Key> {
    let prefix_len = 1 + R::SECTION.map_or(0, |section| section.len() + 1);
    Key::decode(&mut bytes.get(prefix_len..)?)
}

pub(crate) fn encode_value<R: Record>(record: &R) -> Vec<u8> {
    let version = vec![record.version()];
    postcard::to_extend(record, version).expect("records are plain data, and memory is their only sink")
}

pub(crate) fn decode_body<T: DeserializeOwned>(body: &[u8]) -> Result<T, String> {
    postcard::from_bytes(body).map_err(|error| error.to_string())
}

fn decode_value<R: Record>(bytes: &[u8]) -> Result<R, String> {
    let Some((&version, body)) = bytes.split_first() else {
        return Err("it is empty".into());
    };
    R::from_version(version, body).unwrap_or_else(|| Err(format!("it has format {version}; run a newer Reweave")))
}

/// A record as it was read.
#[derive(Clone, Debug)]
pub struct Found<R: Record> {
    pub key: R::Key,
    pub record: R,
    pub revision: Revision,
}

impl<R: Record> Deref for Found<R> {
    type Target = R;

    fn deref(&self) -> &R {
        &self.record
    }
}

impl<R: Record> TryFrom<Entry> for Found<R> {
    type Error = CatalogError;

    fn try_from(entry: Entry) -> Result<Self, CatalogError> {
        let unreadable = |why: String| {
            let key = entry.key.escape_ascii();
            CatalogError::Unreadable(format!("{:?} {key}: {why}", R::TABLE))
        };
        Ok(Self {
            key: decode_key::<R>(&entry.key).ok_or_else(|| unreadable("bad key".into()))?,
            record: decode_value(&entry.value).map_err(unreadable)?,
            revision: entry.revision,
        })
    }
}
