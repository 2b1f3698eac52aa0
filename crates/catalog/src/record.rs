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
        let unreadable =
            |why: String| CatalogError::Unreadable(format!("{:?} {}: {why}", R::TABLE, entry.key.escape_ascii()));
        let key = entry
            .key
            .get(1..)
            .and_then(|mut rest| Key::decode(&mut rest))
            .ok_or_else(|| unreadable("bad key".into()))?;
        let record = match entry.value.split_first() {
            Some((&version, body)) if version == R::VERSION => {
                postcard::from_bytes(body).map_err(|error| error.to_string())
            }
            Some((version, _)) => Err(format!("it has format {version}; run a newer Reweave")),
            None => Err("it is empty".into()),
        };
        Ok(Self {
            key,
            record: record.map_err(unreadable)?,
            revision: entry.revision,
        })
    }
}
