//! Master keys, and the text by which clients' bytes are known if they reach a disk or the catalogue in the clear.

use rand::{RngExt, rngs::SmallRng};
use reweave_encryption::{KeyFiles, MasterKeys};

use super::{s3::Request, world::World};

/// What a tenant does about encryption.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Secrecy {
    Always,
    /// So that it copies between all kinds.
    Sometimes,
}

impl Secrecy {
    fn text(self) -> &'static [u8] {
        match self {
            Self::Always => b"for no disk to see",
            Self::Sometimes => b"for anyone to see",
        }
    }

    pub(crate) fn mark(self, bytes: &mut [u8]) {
        for piece in bytes.chunks_exact_mut(256) {
            piece[..self.text().len()].copy_from_slice(self.text());
        }
    }

    /// For a request that makes an object or starts an upload.
    pub(crate) fn ask(self, request: Request, rng: &mut SmallRng) -> Request {
        let kinds = if self == Self::Always { 2 } else { 8 };
        match rng.random_range(0..kinds) {
            0 => request.header("x-amz-server-side-encryption", "AES256"),
            1 => request
                .header("x-amz-server-side-encryption", "aws:kms")
                .header("x-amz-server-side-encryption-aws-kms-key-id", "team"),
            _ => request,
        }
    }

    /// Whether such a tenant's text is in any file or record.
    pub(crate) fn is_readable_in(self, world: &World) -> bool {
        let has_text = |bytes: &[u8]| bytes.windows(self.text().len()).any(|window| window == self.text());
        let network = world.observer.network.lock();
        network.catalog.entries.values().any(|entry| has_text(&entry.value))
            || world.disks.iter().any(|disk| disk.has_file_that(has_text))
    }
}

/// `default` and `team` with these versions, of which the first wraps.
pub(crate) fn master_keys(versions: &[u8]) -> MasterKeys {
    let file = |name: u8| {
        let lines = versions
            .iter()
            .map(|&version| hex::encode([name, version].repeat(16)) + "\n");
        String::from_iter(lines).into_bytes()
    };
    let files = KeyFiles::from_contents([("default", &file(0)[..]), ("team", &file(1)[..])]);
    MasterKeys::new(Some(files.unwrap()), None)
}
