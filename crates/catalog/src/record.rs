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
    const VERSION: u8 = 1;
    type Key: Key;
}

/// Stores a type in the table of the same name, under keys of the given type.
macro_rules! record {
    ($name:ident, $key:ty) => {
        impl $crate::Record for $name {
            const TABLE: $crate::Table = $crate::Table::$name;
            type Key = $key;
        }
    };
}
pub(crate) use record;

/// The table's byte and then `key`, which may be just the first parts of a record's key.
pub(crate) fn encode_key<R: Record>(key: &impl Key) -> Vec<u8> {
    let mut out = vec![R::TABLE as u8];
    key.encode(&mut out);
    out
}

fn decode_key<R: Record>(bytes: &[u8]) -> Option<R::Key> {
    let (_table, mut key) = bytes.split_first()?;
    Key::decode(&mut key)
}

pub(crate) fn encode_value<R: Record>(record: &R) -> Vec<u8> {
    postcard::to_extend(record, vec![R::VERSION]).expect("records are plain data, and memory is their only sink")
}

fn decode_value<R: Record>(bytes: &[u8]) -> Result<R, String> {
    let Some((&version, body)) = bytes.split_first() else {
        return Err("it is empty".into());
    };
    if version != R::VERSION {
        return Err(format!("it has format {version}; run a newer Reweave"));
    }
    postcard::from_bytes(body).map_err(|error| error.to_string())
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
