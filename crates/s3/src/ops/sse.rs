//! Encryption as requests and replies write it.

use base64::{Engine, prelude::BASE64_STANDARD};
use http::{HeaderMap, HeaderValue};
use md5::{Digest, Md5};
use reweave_catalog::records::{Envelope, MasterKey};
use reweave_encryption::CustomerKey;
use s3s::{S3Response, S3Result, s3_error};

use super::reply::Reply;
use crate::access::Ask;

pub(super) const AES256: &str = "AES256";
pub(super) const KMS: &str = "aws:kms";

const KIND: &str = "x-amz-server-side-encryption";
const KEY_NAME: &str = "x-amz-server-side-encryption-aws-kms-key-id";
const CUSTOMER: [&str; 3] = [
    "x-amz-server-side-encryption-customer-algorithm",
    "x-amz-server-side-encryption-customer-key",
    "x-amz-server-side-encryption-customer-key-md5",
];
const SOURCE_CUSTOMER: [&str; 3] = [
    "x-amz-copy-source-server-side-encryption-customer-algorithm",
    "x-amz-copy-source-server-side-encryption-customer-key",
    "x-amz-copy-source-server-side-encryption-customer-key-md5",
];

/// What a request that makes an object asks for.
#[derive(Clone)]
pub(super) enum Wanted {
    /// The bucket's default, if it has one.
    Default,
    /// `aws:kms` with no key's name, which the default must then give.
    DefaultNamed,
    Master(MasterKey),
    Customer(CustomerKey),
}

impl Wanted {
    pub(super) fn of(ask: &Ask) -> S3Result<Self> {
        let header = |name| Some(ask.headers().get(name)?.to_str().unwrap_or("?"));
        match (header(KIND), header(KEY_NAME), customer_key(ask)?) {
            (None, None, None) => Ok(Self::Default),
            (None, None, Some(key)) => Ok(Self::Customer(key)),
            (_, _, Some(_)) => Err(s3_error!(
                InvalidArgument,
                "A request with its own key may not ask for a master key too."
            )),
            (Some(AES256), None, _) => Ok(Self::Master(MasterKey::Default)),
            (Some(KMS), None, _) => Ok(Self::DefaultNamed),
            (Some(KMS), Some(name), _) => named_key(name).map(Self::Master),
            (None | Some(AES256), Some(_), _) => Err(s3_error!(InvalidArgument, "{KEY_NAME} goes only with {KMS}.")),
            (Some(_), _, _) => Err(s3_error!(InvalidArgument, "{KIND} is {AES256} or {KMS}.")),
        }
    }
}

/// A later request of an upload may repeat what its start asked for, and may not ask for anything else.
pub(super) fn check_repeated(ask: &Ask, envelope: Option<&Envelope>) -> S3Result<()> {
    let master = envelope.and_then(Envelope::master_key);
    match (Wanted::of(ask)?, master) {
        (Wanted::Default | Wanted::Customer(_), _) | (Wanted::DefaultNamed, Some(MasterKey::Named(_))) => Ok(()),
        (Wanted::Master(wanted), Some(master)) if wanted == *master => Ok(()),
        _ => Err(s3_error!(
            InvalidArgument,
            "The upload was not started with that encryption."
        )),
    }
}

pub(super) fn named_key(name: &str) -> S3Result<MasterKey> {
    let name = name
        .parse()
        .map_err(|why| s3_error!(InvalidArgument, "The key's id is not valid: {why}."))?;
    Ok(MasterKey::Named(name))
}

/// The client's own key for the request's object.
pub(super) fn customer_key(ask: &Ask) -> S3Result<Option<CustomerKey>> {
    key_in(ask, CUSTOMER)
}

pub(super) fn source_customer_key(ask: &Ask) -> S3Result<Option<CustomerKey>> {
    key_in(ask, SOURCE_CUSTOMER)
}

fn key_in(ask: &Ask, names: [&str; 3]) -> S3Result<Option<CustomerKey>> {
    let (algorithm, key, md5) = match names.map(|name| ask.headers().get(name)) {
        [None, None, None] => return Ok(None),
        [Some(algorithm), Some(key), Some(md5)] => (algorithm, key, md5),
        _ => return Err(s3_error!(InvalidArgument, "Send all of {}.", names.join(", "))),
    };
    if !ask.requester.client.is_private() {
        return Err(s3_error!(
            InvalidRequest,
            "A request with its own encryption key must use TLS. Take this key as exposed."
        ));
    }
    if algorithm != AES256 {
        return Err(s3_error!(InvalidArgument, "{} is {AES256}.", names[0]));
    }
    let bytes = BASE64_STANDARD.decode(key).unwrap_or_default();
    let key = CustomerKey::new(&bytes);
    let key = key.ok_or_else(|| s3_error!(InvalidArgument, "{} is 32 bytes in base64.", names[1]))?;
    if *md5 != BASE64_STANDARD.encode(Md5::digest(&bytes)) {
        return Err(s3_error!(InvalidArgument, "{} does not match the key.", names[2]));
    }
    Ok(Some(key))
}

/// Its algorithm, and its id if it has one.
pub(super) fn shown(key: &MasterKey) -> (&'static str, Option<&str>) {
    match key {
        MasterKey::Default => (AES256, None),
        MasterKey::Named(name) => (KMS, Some(name.as_str())),
    }
}

/// What a reply says of its object's encryption.
pub(super) fn headers(ask: &Ask, envelope: Option<&Envelope>) -> HeaderMap {
    let mut headers = HeaderMap::new();
    match envelope.map(Envelope::master_key) {
        None => {}
        Some(Some(key)) => {
            let (algorithm, name) = shown(key);
            headers.insert(KIND, HeaderValue::from_static(algorithm));
            if let Some(Ok(name)) = name.map(HeaderValue::from_str) {
                headers.insert(KEY_NAME, name);
            }
        }
        Some(None) => {
            let [algorithm, _, md5] = CUSTOMER;
            headers.insert(algorithm, HeaderValue::from_static(AES256));
            if let Some(sent) = ask.headers().get(md5) {
                headers.insert(md5, sent.clone());
            }
        }
    }
    headers
}

pub(super) fn reply<T>(output: T, ask: &Ask, envelope: Option<&Envelope>) -> Reply<T> {
    Ok(S3Response::with_headers(output, headers(ask, envelope)))
}
