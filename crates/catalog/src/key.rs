//! Keys are encoded so that their bytes sort as their values do.

use reweave_types::{BlobId, BucketId, ChunkId, CopyId, StripeId, UploadId, VolumeId};

use crate::Record;

pub trait Key: Sized + Send + Sync {
    fn encode(&self, out: &mut Vec<u8>);
    fn decode(bytes: &mut &[u8]) -> Option<Self>;
}

macro_rules! number_keys {
    ($($int:ty),*) => {$(
        impl Key for $int {
            fn encode(&self, out: &mut Vec<u8>) {
                out.extend(self.to_be_bytes());
            }

            fn decode(bytes: &mut &[u8]) -> Option<Self> {
                let (head, rest) = bytes.split_first_chunk()?;
                *bytes = rest;
                Some(Self::from_be_bytes(*head))
            }
        }
    )*};
}
number_keys!(u8, u16, u32, u64, u128);

macro_rules! id_keys {
    ($($id:ident),*) => {$(
        impl Key for $id {
            fn encode(&self, out: &mut Vec<u8>) {
                self.0.encode(out);
            }

            fn decode(bytes: &mut &[u8]) -> Option<Self> {
                Key::decode(bytes).map($id)
            }
        }
    )*};
}
id_keys!(BlobId, BucketId, CopyId, StripeId, UploadId, VolumeId);

macro_rules! tuple_keys {
    ($(($($part:ident $at:tt),*)),*) => {$(
        #[allow(unused_variables, clippy::ptr_arg)]
        impl<$($part: Key),*> Key for ($($part,)*) {
            fn encode(&self, out: &mut Vec<u8>) {
                $(self.$at.encode(out);)*
            }

            fn decode(bytes: &mut &[u8]) -> Option<Self> {
                Some(($($part::decode(bytes)?,)*))
            }
        }
    )*};
}
tuple_keys!((), (A 0, B 1), (A 0, B 1, C 2));

impl Key for ChunkId {
    fn encode(&self, out: &mut Vec<u8>) {
        (self.stripe, self.index, self.copy).encode(out);
    }

    fn decode(bytes: &mut &[u8]) -> Option<Self> {
        Key::decode(bytes).map(|(stripe, index, copy)| Self { stripe, index, copy })
    }
}

/// UTF-8 has no byte 0xff, so adding one to each byte frees 0 to end the text. More of the key may then follow.
fn encode_text(text: &str, out: &mut Vec<u8>) {
    out.extend(text.bytes().map(|byte| byte + 1));
}

impl Key for String {
    fn encode(&self, out: &mut Vec<u8>) {
        encode_text(self, out);
        out.push(0);
    }

    fn decode(bytes: &mut &[u8]) -> Option<Self> {
        let (text, rest) = bytes.split_at(bytes.iter().position(|&byte| byte == 0)?);
        *bytes = &rest[1..];
        String::from_utf8(text.iter().map(|byte| byte - 1).collect()).ok()
    }
}

/// The table's byte and then `key`, which may be just the first parts of a record's key.
pub(crate) fn encode<R: Record>(key: &impl Key) -> Vec<u8> {
    let mut out = vec![R::TABLE as u8];
    key.encode(&mut out);
    out
}

/// The least bytes that sort after everything that starts with `prefix`. A table's byte is never 0xff.
fn past(mut prefix: Vec<u8>) -> Vec<u8> {
    while prefix.pop_if(|last| *last == 0xff).is_some() {}
    if let Some(last) = prefix.last_mut() {
        *last += 1;
    }
    prefix
}

/// The keys from `start` up to, but not including, `end`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Span {
    pub start: Vec<u8>,
    pub end: Vec<u8>,
    /// The span is known to hold few keys, so a backend need not guard against walking all of them.
    pub narrow: bool,
}

impl Span {
    fn prefix(start: Vec<u8>) -> Self {
        Self {
            end: past(start.clone()),
            start,
            narrow: false,
        }
    }

    pub fn all<R: Record>() -> Self {
        Self::under::<R>(&())
    }

    /// The records whose keys start with the parts `first`.
    pub fn under<R: Record>(first: &impl Key) -> Self {
        Self::prefix(encode::<R>(first))
    }

    /// The records whose keys are `first` and then a text that starts with `text`.
    pub fn text<R: Record>(first: &impl Key, text: &str) -> Self {
        let mut start = encode::<R>(first);
        encode_text(text, &mut start);
        Self::prefix(start)
    }

    /// Only the keys that sort after all of `other`.
    pub fn beyond(self, other: Span) -> Self {
        Self {
            start: self.start.max(other.end),
            ..self
        }
    }

    /// Only the keys after those that start with `key`.
    pub fn after<R: Record>(self, key: &impl Key) -> Self {
        self.beyond(Self::under::<R>(key))
    }

    /// Only `key` and the keys after it.
    pub fn from<R: Record>(self, key: &impl Key) -> Self {
        Self {
            start: self.start.max(encode::<R>(key)),
            ..self
        }
    }

    pub fn narrow(self) -> Self {
        Self { narrow: true, ..self }
    }

    pub fn is_empty(&self) -> bool {
        self.start >= self.end
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_round_trip_and_sort_like_their_values() {
        let texts = [
            "",
            "\0",
            "\0\0",
            "a",
            "a\0",
            "a\0b",
            "a/",
            "a/b",
            "ab",
            "é",
            "\u{10ffff}",
        ];
        let keys: Vec<_> = texts
            .iter()
            .flat_map(|text| [0, 255, u64::MAX].map(|n| (text.to_string(), n)))
            .collect();
        let encoded: Vec<Vec<u8>> = keys.iter().map(encode::<crate::records::Object>).collect();
        assert!(keys.is_sorted() && encoded.is_sorted());
        assert!(
            keys.iter()
                .zip(&encoded)
                .all(|(key, bytes)| Key::decode(&mut &bytes[1..]).as_ref() == Some(key))
        );
    }
}
