//! Hashes a body, and holds it to what its request claims.

use base64::{Engine, prelude::BASE64_STANDARD};
use http::{HeaderMap, HeaderValue};
use md5::{Digest, Md5};
use reweave_catalog::records::{Algorithm, Body, Checksum, StoredObject};
use s3s::{S3Error, S3Result, s3_error};

use crate::{
    checksum::{self, ALGORITHMS, Hasher, Names},
    error::custom,
};

pub(crate) struct Verifier {
    md5: Md5,
    hasher: Hasher,
    pub(crate) algorithm: Algorithm,
    claimed_md5: Option<Vec<u8>>,
    /// The checksum, if it came in a header.
    claimed_checksum: Option<Vec<u8>>,
    expects_trailer: bool,
    payload_hash: Option<PayloadHash>,
}

/// The SHA-256 of the body, as the request's signature covers it.
struct PayloadHash {
    hasher: Hasher,
    signed: Vec<u8>,
}

/// Of some bytes. For a body, they are what its request claims.
#[derive(Clone)]
pub(crate) struct Digests {
    pub(crate) md5: [u8; 16],
    pub(crate) checksum: Checksum,
}

impl Digests {
    /// With no attributes yet.
    pub(crate) fn object(&self, size: u64, body: Body) -> StoredObject {
        let mut object = StoredObject::new(size, self.md5, body);
        object.checksum = Some(self.checksum.clone());
        object
    }
}

impl Verifier {
    /// `fallback` is used if the headers name no algorithm.
    pub(crate) fn new(headers: &HeaderMap, fallback: Algorithm) -> S3Result<Self> {
        let declared = match headers.get("x-amz-sdk-checksum-algorithm") {
            Some(name) => checksum::parse(name.to_str().unwrap_or_default())?,
            None => fallback,
        };
        let carried = carried_checksum(headers)?;
        let claimed_md5 = headers.get("content-md5").map(decode_md5).transpose()?;

        let algorithm = carried.map_or(declared, |names| names.algorithm);
        let in_header = carried.and_then(|names| headers.get(names.header));
        Ok(Self {
            md5: Md5::new(),
            hasher: Hasher::new(algorithm),
            algorithm,
            claimed_md5,
            claimed_checksum: in_header.map(decode_checksum),
            expects_trailer: headers.contains_key("x-amz-trailer"),
            payload_hash: None,
        })
    }

    /// Also holds the body to the hash in its signature, if that has one.
    pub(crate) fn check_payload_hash(&mut self, headers: &HeaderMap) {
        if let Some(signed) = headers.get("x-amz-content-sha256")
            && signed != "UNSIGNED-PAYLOAD"
        {
            self.payload_hash = Some(PayloadHash {
                hasher: Hasher::new(Algorithm::Sha256),
                signed: hex::decode(signed).unwrap_or_default(),
            });
        }
    }

    pub(crate) fn update(&mut self, bytes: &[u8]) {
        self.md5.update(bytes);
        self.hasher.update(bytes);
        if let Some(payload_hash) = &mut self.payload_hash {
            payload_hash.hasher.update(bytes);
        }
    }

    pub(crate) fn finish(self, trailers: &HeaderMap) -> S3Result<Digests> {
        if let Some(PayloadHash { hasher, signed }) = self.payload_hash
            && hasher.finish() != signed
        {
            return Err(wrong_payload_hash());
        }

        let Names { name, header, .. } = *checksum::names(self.algorithm);
        let trailing = trailers.get(header).map(decode_checksum);
        if self.expects_trailer && trailing.is_none() {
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

        let md5: [u8; 16] = self.md5.finalize().into();
        if self.claimed_md5.is_some_and(|claimed| claimed != md5) {
            return Err(s3_error!(BadDigest, "The Content-MD5 does not match the body."));
        }

        let value = self.hasher.finish();
        let mut claims = self.claimed_checksum.iter().chain(&trailing);
        if claims.any(|claimed| *claimed != value) {
            return Err(s3_error!(BadDigest, "The {name} checksum does not match the body."));
        }

        let checksum = Checksum {
            algorithm: self.algorithm,
            composite: false,
            value,
        };
        Ok(Digests { md5, checksum })
    }
}

/// The checksum that a request has in a header, or announces as its trailer.
fn carried_checksum(headers: &HeaderMap) -> S3Result<Option<&'static Names>> {
    let trailer = headers.get("x-amz-trailer").map(|value| value.as_bytes().trim_ascii());
    let is_trailer =
        |names: &Names| trailer.is_some_and(|trailer| trailer.eq_ignore_ascii_case(names.header.as_bytes()));
    let carried: Vec<&Names> = ALGORITHMS
        .iter()
        .filter(|names| headers.contains_key(names.header) || is_trailer(names))
        .collect();
    match carried[..] {
        [names] if trailer.is_none() || is_trailer(names) => Ok(Some(names)),
        [] if trailer.is_none() => Ok(None),
        [] => Err(s3_error!(NotImplemented, "The trailer is not a supported checksum.")),
        _ => Err(s3_error!(
            InvalidRequest,
            "A request may carry only one x-amz-checksum."
        )),
    }
}

fn decode_md5(value: &HeaderValue) -> S3Result<Vec<u8>> {
    match BASE64_STANDARD.decode(value) {
        Ok(md5) if md5.len() == 16 => Ok(md5),
        _ => Err(s3_error!(InvalidDigest, "The Content-MD5 is not 16 bytes in base64.")),
    }
}

/// One that is not base64 matches no body.
fn decode_checksum(value: &HeaderValue) -> Vec<u8> {
    BASE64_STANDARD.decode(value).unwrap_or_default()
}

fn wrong_payload_hash() -> S3Error {
    let why = "The x-amz-content-sha256 does not match the body.";
    custom("XAmzContentSHA256Mismatch", http::StatusCode::BAD_REQUEST, why)
}
