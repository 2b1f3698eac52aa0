//! The identifiers of clusters, volumes, blobs, stripes and chunks.

use std::{fmt, num::ParseIntError, str::FromStr};

use serde::{Deserialize, Serialize};

macro_rules! random_id {
    ($(#[$doc:meta])* $name:ident, $int:ty) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub $int);

        impl $name {
            pub fn random() -> Self {
                Self(crate::random::random())
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:01$x}", self.0, 2 * size_of::<$int>())
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl FromStr for $name {
            type Err = ParseIntError;

            fn from_str(text: &str) -> Result<Self, ParseIntError> {
                <$int>::from_str_radix(text, 16).map(Self)
            }
        }
    };
}

random_id!(
    /// Ties volumes and chunks to one catalogue.
    ClusterId,
    u128
);
random_id!(
    /// Names a directory of chunks, wherever it is attached.
    VolumeId,
    u64
);
random_id!(
    /// Names the bytes of one upload or part.
    BlobId,
    u128
);
random_id!(
    /// Names one life of a bucket: a bucket made again under the same name has another.
    BucketId,
    u64
);
random_id!(
    /// Names a multipart upload, and afterwards the part list of the object that it made.
    UploadId,
    u128
);
random_id!(
    /// Tells apart the files that have held one chunk, so that a late delete cannot hit a newer file.
    CopyId,
    u32
);

/// Stripes are numbered from 0 in the order in which they were opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct StripeId(pub u64);

impl fmt::Display for StripeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Names one chunk file on a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ChunkId {
    pub stripe: StripeId,
    pub index: u8,
    pub copy: CopyId,
}

impl fmt::Display for ChunkId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "chunk {} of stripe {}", self.index, self.stripe)
    }
}
