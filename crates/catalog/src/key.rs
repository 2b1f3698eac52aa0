//! Keys are encoded so that their bytes sort as their values do.

use reweave_types::{BlobId, BucketId, ChunkId, CopyId, StripeId, UploadId, VolumeId};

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
pub(crate) fn encode_text(text: &str, out: &mut Vec<u8>) {
    out.extend(text.bytes().map(|byte| byte + 1));
}

impl Key for String {
    fn encode(&self, out: &mut Vec<u8>) {
        encode_text(self, out);
        out.push(0);
    }

    fn decode(bytes: &mut &[u8]) -> Option<Self> {
        let end = bytes.iter().position(|&byte| byte == 0)?;
        let (text, rest) = bytes.split_at(end);
        *bytes = &rest[1..];
        String::from_utf8(text.iter().map(|byte| byte - 1).collect()).ok()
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
        let mut keys = Vec::new();
        let mut encoded = Vec::new();
        for text in texts {
            for number in [0, 255, u64::MAX] {
                let key = (text.to_string(), number);
                let mut bytes = Vec::new();
                key.encode(&mut bytes);
                assert_eq!(Key::decode(&mut &bytes[..]).as_ref(), Some(&key));
                keys.push(key);
                encoded.push(bytes);
            }
        }
        assert!(keys.is_sorted());
        assert!(encoded.is_sorted());
    }
}
