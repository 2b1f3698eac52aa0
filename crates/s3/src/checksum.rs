//! The checksums that clients send and ask for.

use base64::{Engine, prelude::BASE64_STANDARD};
use crc_fast::CrcAlgorithm;
use http::HeaderMap;
use md5::{Digest, Md5};
use reweave_catalog::records::{Algorithm, Checksum, Part};
use s3s::{S3Error, S3ErrorCode, S3Result, dto::ChecksumType, s3_error};

/// Each algorithm, its name and its header.
pub(crate) const ALGORITHMS: [(Algorithm, &str, &str); 5] = [
    (Algorithm::Crc32, "CRC32", "x-amz-checksum-crc32"),
    (Algorithm::Crc32c, "CRC32C", "x-amz-checksum-crc32c"),
    (Algorithm::Crc64Nvme, "CRC64NVME", "x-amz-checksum-crc64nvme"),
    (Algorithm::Sha1, "SHA1", "x-amz-checksum-sha1"),
    (Algorithm::Sha256, "SHA256", "x-amz-checksum-sha256"),
];

pub(crate) fn name(algorithm: Algorithm) -> &'static str {
    ALGORITHMS[algorithm as usize].1
}

pub(crate) fn parse(text: &str) -> S3Result<Algorithm> {
    let known = ALGORITHMS.iter().find(|(_, name, _)| name.eq_ignore_ascii_case(text));
    known
        .map(|known| known.0)
        .ok_or_else(|| s3_error!(NotImplemented, "The checksum algorithm '{text}' is not supported."))
}

pub(crate) fn crc(algorithm: Algorithm) -> Option<(CrcAlgorithm, usize)> {
    match algorithm {
        Algorithm::Crc32 => Some((CrcAlgorithm::Crc32IsoHdlc, 4)),
        Algorithm::Crc32c => Some((CrcAlgorithm::Crc32Iscsi, 4)),
        Algorithm::Crc64Nvme => Some((CrcAlgorithm::Crc64Nvme, 8)),
        Algorithm::Sha1 | Algorithm::Sha256 => None,
    }
}

enum Hasher {
    Crc(Box<crc_fast::Digest>, usize),
    Sha(Box<ring::digest::Context>),
}

impl Hasher {
    fn new(algorithm: Algorithm) -> Self {
        let sha = if algorithm == Algorithm::Sha1 {
            &ring::digest::SHA1_FOR_LEGACY_USE_ONLY
        } else {
            &ring::digest::SHA256
        };
        match crc(algorithm) {
            Some((crc, len)) => Self::Crc(crc_fast::Digest::new(crc).into(), len),
            None => Self::Sha(ring::digest::Context::new(sha).into()),
        }
    }

    fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Crc(digest, _) => crc_fast::Digest::update(digest, bytes),
            Self::Sha(context) => context.update(bytes),
        }
    }

    fn finish(self) -> Vec<u8> {
        match self {
            Self::Crc(digest, len) => crc_fast::Digest::finalize(&digest).to_be_bytes()[8 - len..].to_vec(),
            Self::Sha(context) => context.finish().as_ref().to_vec(),
        }
    }
}

/// Hashes a body, and holds it to what its request claims.
pub(crate) struct Verifier {
    md5: Md5,
    hasher: Hasher,
    pub(crate) algorithm: Algorithm,
    claimed_md5: Option<Vec<u8>>,
    claimed: Option<Vec<u8>>,
    in_trailer: bool,
    payload: Option<(Hasher, Vec<u8>)>,
}

/// S3 has this code, and s3s lacks it.
fn wrong_payload_hash() -> S3Error {
    let code = S3ErrorCode::Custom("XAmzContentSHA256Mismatch".into());
    let mut error = S3Error::with_message(code, "The x-amz-content-sha256 does not match the body.");
    error.set_status_code(http::StatusCode::BAD_REQUEST);
    error
}

impl Verifier {
    /// `algorithm` is used if the headers name none.
    pub(crate) fn new(headers: &HeaderMap, algorithm: Algorithm) -> S3Result<Self> {
        let claimed_md5 = headers.get("content-md5").map(|value| {
            let md5 = BASE64_STANDARD.decode(value).ok().filter(|md5| md5.len() == 16);
            md5.ok_or_else(|| s3_error!(InvalidDigest, "The Content-MD5 is not 16 bytes in base64."))
        });
        let trailer = headers.get("x-amz-trailer").map(|value| value.as_bytes().trim_ascii());
        let in_trailer = |header: &str| trailer.is_some_and(|trailer| trailer.eq_ignore_ascii_case(header.as_bytes()));
        let named: Vec<_> = ALGORITHMS
            .iter()
            .filter(|(_, _, header)| headers.contains_key(*header) || in_trailer(header))
            .collect();
        let declared = headers
            .get("x-amz-sdk-checksum-algorithm")
            .map(|value| parse(value.to_str().unwrap_or_default()))
            .transpose()?;
        let (algorithm, claimed) = match named[..] {
            [&(named, _, header)] if trailer.is_none() || in_trailer(header) => (named, headers.get(header)),
            [] if trailer.is_none() => (declared.unwrap_or(algorithm), None),
            [] => return Err(s3_error!(NotImplemented, "The trailer is not a supported checksum.")),
            _ => {
                return Err(s3_error!(
                    InvalidRequest,
                    "A request may carry only one x-amz-checksum."
                ));
            }
        };
        Ok(Self {
            md5: Md5::new(),
            hasher: Hasher::new(algorithm),
            algorithm,
            claimed_md5: claimed_md5.transpose()?,
            claimed: claimed.map(|value| BASE64_STANDARD.decode(value).unwrap_or_default()),
            in_trailer: trailer.is_some(),
            payload: None,
        })
    }

    /// Also holds the body to the hash in its signature, if that has one.
    pub(crate) fn check_payload_hash(&mut self, headers: &HeaderMap) {
        let signed = headers
            .get("x-amz-content-sha256")
            .filter(|value| *value != "UNSIGNED-PAYLOAD");
        self.payload = signed.map(|value| (Hasher::new(Algorithm::Sha256), hex::decode(value).unwrap_or_default()));
    }

    pub(crate) fn update(&mut self, bytes: &[u8]) {
        self.md5.update(bytes);
        self.hasher.update(bytes);
        self.payload.iter_mut().for_each(|(hasher, _)| hasher.update(bytes));
    }

    pub(crate) fn finish(self, trailers: &HeaderMap) -> S3Result<([u8; 16], Checksum)> {
        let (md5, value): ([u8; 16], _) = (self.md5.finalize().into(), self.hasher.finish());
        let (_, name, header) = ALGORITHMS[self.algorithm as usize];
        let trailing = trailers
            .get(header)
            .map(|value| BASE64_STANDARD.decode(value).unwrap_or_default());
        if self.payload.is_some_and(|(hasher, signed)| hasher.finish() != signed) {
            return Err(wrong_payload_hash());
        }
        if self.in_trailer && trailing.is_none() {
            return Err(s3_error!(
                InvalidRequest,
                "The body ended without its {header} trailer."
            ));
        }
        if let Some(other) = trailers.keys().find(|name| *name != header) {
            return Err(s3_error!(
                InvalidRequest,
                "The trailer {other} is not the one that x-amz-trailer names."
            ));
        }
        if self.claimed_md5.is_some_and(|claimed| claimed != md5) {
            return Err(s3_error!(BadDigest, "The Content-MD5 does not match the body."));
        }
        if self.claimed.iter().chain(&trailing).any(|claimed| *claimed != value) {
            return Err(s3_error!(BadDigest, "The {name} checksum does not match the body."));
        }
        Ok((
            md5,
            Checksum {
                algorithm: self.algorithm,
                composite: false,
                value,
            },
        ))
    }
}

/// The checksum of an object made of `parts`, if all of them have one of this algorithm.
pub(crate) fn combine(algorithm: Algorithm, composite: bool, parts: &[Part]) -> Option<Checksum> {
    let own = |part: &'_ Part| {
        part.checksum
            .clone()
            .filter(|checksum| checksum.algorithm == algorithm)
            .map(|checksum| (checksum.value, part.size))
    };
    let parts: Vec<(Vec<u8>, u64)> = parts.iter().map(own).collect::<Option<_>>()?;
    let value = if composite {
        let mut hasher = Hasher::new(algorithm);
        parts.iter().for_each(|(value, _)| hasher.update(value));
        hasher.finish()
    } else {
        let (crc, len) = crc(algorithm)?;
        let number = |value: &[u8]| value.iter().fold(0, |number, &byte| number << 8 | u64::from(byte));
        let whole = parts.iter().fold(0, |whole, (value, size)| {
            crc_fast::checksum_combine(crc, whole, number(value), *size)
        });
        whole.to_be_bytes()[8 - len..].to_vec()
    };
    Some(Checksum {
        algorithm,
        composite,
        value,
    })
}

pub(crate) fn kind(checksum: &Checksum) -> ChecksumType {
    ChecksumType::from_static(if checksum.composite {
        ChecksumType::COMPOSITE
    } else {
        ChecksumType::FULL_OBJECT
    })
}

/// As S3 writes it: a composite one ends in the number of its parts.
pub(crate) fn text(checksum: &Checksum, parts: Option<u16>) -> String {
    let suffix = parts
        .filter(|_| checksum.composite)
        .map_or_else(String::new, |parts| format!("-{parts}"));
    BASE64_STANDARD.encode(&checksum.value) + &suffix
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
