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

impl BlobId {
    pub const LEAST_COPY: Self = Self(u128::MAX << 96);

    /// For a blob that shares extents with another. It sorts after the others, and tells that its stripes' references
    /// overlap.
    pub fn random_copy() -> Self {
        Self(Self::LEAST_COPY.0 | Self::random().0)
    }

    pub fn is_copy(self) -> bool {
        self >= Self::LEAST_COPY
    }
}

/// Names a stripe. Within one history of the catalogue, a stripe that is opened later has a higher one.
///
/// In the first format it is just the stripe's ordinal. Since the second it is a flag, the ordinal and a random part,
/// so that a catalogue that has lost commits, and counts some ordinals again, still gives no identity twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct StripeId(pub u64);

impl StripeId {
    const FLAG: u64 = 1 << 62;
    const RANDOM_BITS: u32 = 30;

    pub fn random(ordinal: u32) -> Self {
        let random_part = crate::random::random::<u64>() >> (u64::BITS - Self::RANDOM_BITS);
        Self(Self::least(ordinal).0 | random_part)
    }

    /// The least that [`Self::random`] can give.
    pub fn least(ordinal: u32) -> Self {
        Self(Self::FLAG | u64::from(ordinal) << Self::RANDOM_BITS)
    }

    pub fn is_random(self) -> bool {
        self.0 & Self::FLAG != 0
    }

    /// Counts stripes from 0 as they are opened. Placement goes by this.
    pub fn ordinal(self) -> u64 {
        if self.is_random() {
            (self.0 ^ Self::FLAG) >> Self::RANDOM_BITS
        } else {
            self.0
        }
    }
}

/// The ordinal, and then the seven digits with which the stripe's part of its files' names ends.
impl fmt::Display for StripeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_random() {
            write!(f, "{}.{:07x}", self.ordinal(), self.0 & 0xfff_ffff)
        } else {
            self.0.fmt(f)
        }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stripes_sort_by_their_ordinals_and_after_those_of_the_first_format() {
        let mut last = StripeId(1 << 60);
        for ordinal in [0, 1, 2, 4096, u32::MAX - 1, u32::MAX] {
            let id = StripeId::random(ordinal);
            assert_eq!(id.ordinal(), u64::from(ordinal));
            assert!(last < StripeId::least(ordinal) && StripeId::least(ordinal) <= id);
            assert!(i64::try_from(id.0).is_ok());
            last = id;
        }
    }

    #[test]
    fn a_stripe_is_shown_by_its_ordinal() {
        assert_eq!(StripeId(12).to_string(), "12");
        assert_eq!(StripeId(0x4000_0003_20ab_cdef).to_string(), "12.0abcdef");
    }
}
