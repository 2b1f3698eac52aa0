//! The checksums that clients send and ask for.

use base64::{Engine, prelude::BASE64_STANDARD};
use crc_fast::CrcAlgorithm;
use reweave_catalog::records::{Algorithm, Checksum, Part};
use ring::digest;
use s3s::{
    S3Result,
    dto::{ChecksumAlgorithm, ChecksumType},
    s3_error,
};

/// What an object gets if its client names no algorithm.
pub(crate) const DEFAULT_ALGORITHM: Algorithm = Algorithm::Crc64Nvme;

/// What S3 calls an algorithm.
pub(crate) struct Names {
    pub(crate) algorithm: Algorithm,
    pub(crate) name: &'static str,
    pub(crate) header: &'static str,
}

/// In the order of [`Algorithm`]'s variants.
pub(crate) static ALGORITHMS: [Names; 5] = [
    Names {
        algorithm: Algorithm::Crc32,
        name: "CRC32",
        header: "x-amz-checksum-crc32",
    },
    Names {
        algorithm: Algorithm::Crc32c,
        name: "CRC32C",
        header: "x-amz-checksum-crc32c",
    },
    Names {
        algorithm: Algorithm::Crc64Nvme,
        name: "CRC64NVME",
        header: "x-amz-checksum-crc64nvme",
    },
    Names {
        algorithm: Algorithm::Sha1,
        name: "SHA1",
        header: "x-amz-checksum-sha1",
    },
    Names {
        algorithm: Algorithm::Sha256,
        name: "SHA256",
        header: "x-amz-checksum-sha256",
    },
];

pub(crate) fn names(algorithm: Algorithm) -> &'static Names {
    &ALGORITHMS[algorithm as usize]
}

pub(crate) fn parse(text: &str) -> S3Result<Algorithm> {
    match ALGORITHMS.iter().find(|names| names.name.eq_ignore_ascii_case(text)) {
        Some(names) => Ok(names.algorithm),
        None => Err(s3_error!(
            NotImplemented,
            "The checksum algorithm '{text}' is not supported."
        )),
    }
}

/// An algorithm whose value for a whole object follows from the values for its parts.
#[derive(Clone, Copy)]
pub(crate) struct Crc {
    algorithm: CrcAlgorithm,
    bytes: usize,
}

impl Crc {
    pub(crate) fn of(algorithm: Algorithm) -> Option<Self> {
        let crc = |algorithm, bytes| Some(Self { algorithm, bytes });
        match algorithm {
            Algorithm::Crc32 => crc(CrcAlgorithm::Crc32IsoHdlc, 4),
            Algorithm::Crc32c => crc(CrcAlgorithm::Crc32Iscsi, 4),
            Algorithm::Crc64Nvme => crc(CrcAlgorithm::Crc64Nvme, 8),
            Algorithm::Sha1 | Algorithm::Sha256 => None,
        }
    }

    fn encode(self, number: u64) -> Vec<u8> {
        number.to_be_bytes()[8 - self.bytes..].to_vec()
    }

    fn decode(value: &[u8]) -> u64 {
        value.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
    }
}

pub(crate) enum Hasher {
    Crc(Box<crc_fast::Digest>, Crc),
    Sha(Box<digest::Context>),
}

impl Hasher {
    pub(crate) fn new(algorithm: Algorithm) -> Self {
        match Crc::of(algorithm) {
            Some(crc) => Self::Crc(crc_fast::Digest::new(crc.algorithm).into(), crc),
            None if algorithm == Algorithm::Sha1 => {
                Self::Sha(digest::Context::new(&digest::SHA1_FOR_LEGACY_USE_ONLY).into())
            }
            None => Self::Sha(digest::Context::new(&digest::SHA256).into()),
        }
    }

    pub(crate) fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Crc(digest, _) => crc_fast::Digest::update(digest, bytes),
            Self::Sha(context) => context.update(bytes),
        }
    }

    pub(crate) fn finish(self) -> Vec<u8> {
        match self {
            Self::Crc(digest, crc) => crc.encode(crc_fast::Digest::finalize(&digest)),
            Self::Sha(context) => context.finish().as_ref().to_vec(),
        }
    }
}

/// The checksum of an object made of `parts`, if all of them have one of this algorithm.
pub(crate) fn combine(algorithm: Algorithm, composite: bool, parts: &[Part]) -> Option<Checksum> {
    let value = if composite {
        let mut hasher = Hasher::new(algorithm);
        for part in parts {
            hasher.update(part_value(part, algorithm)?);
        }
        hasher.finish()
    } else {
        let crc = Crc::of(algorithm)?;
        let mut whole = 0;
        for part in parts {
            let number = Crc::decode(part_value(part, algorithm)?);
            whole = crc_fast::checksum_combine(crc.algorithm, whole, number, part.size);
        }
        crc.encode(whole)
    };
    Some(Checksum {
        algorithm,
        composite,
        value,
    })
}

fn part_value(part: &Part, algorithm: Algorithm) -> Option<&[u8]> {
    match &part.checksum {
        Some(checksum) if checksum.algorithm == algorithm => Some(&checksum.value),
        _ => None,
    }
}

pub(crate) fn algorithm_name(checksum: &Checksum) -> ChecksumAlgorithm {
    ChecksumAlgorithm::from_static(names(checksum.algorithm).name)
}

pub(crate) fn kind(checksum: &Checksum) -> ChecksumType {
    if checksum.composite {
        ChecksumType::from_static(ChecksumType::COMPOSITE)
    } else {
        ChecksumType::from_static(ChecksumType::FULL_OBJECT)
    }
}

/// As S3 writes it: a composite one ends in the number of its parts.
pub(crate) fn text(checksum: &Checksum, parts: Option<u16>) -> String {
    let value = BASE64_STANDARD.encode(&checksum.value);
    match parts {
        Some(parts) if checksum.composite => format!("{value}-{parts}"),
        _ => value,
    }
}

/// The five checksum fields of an s3s type, in the order of [`ALGORITHMS`].
macro_rules! fields {
    ($of:expr) => {
        [
            &mut $of.checksum_crc32,
            &mut $of.checksum_crc32c,
            &mut $of.checksum_crc64nvme,
            &mut $of.checksum_sha1,
            &mut $of.checksum_sha256,
        ]
    };
}

/// `$output` with an optional checksum in the right one of its fields.
macro_rules! with_checksum {
    ($output:expr, $checksum:expr, $parts:expr) => {{
        let mut output = $output;
        if let Some(checksum) = $checksum {
            *$crate::checksum::fields!(output)[checksum.algorithm as usize] =
                Some($crate::checksum::text(checksum, $parts));
        }
        output
    }};
}
pub(crate) use {fields, with_checksum};
