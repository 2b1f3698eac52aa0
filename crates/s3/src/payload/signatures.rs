//! The signatures of an `aws-chunked` body. Each covers the one before it, back to that of the request's head.

use ring::{digest, hmac};
use s3s::{S3Request, S3Result, s3_error};

pub(super) struct Signatures {
    key: hmac::Key,
    /// The request's time and scope, as two lines.
    context: String,
    previous: String,
}

/// The key of a version 4 signature.
pub(crate) fn signing_key(secret: &str, scope: &str) -> hmac::Key {
    let mut key = hmac::Key::new(hmac::HMAC_SHA256, format!("AWS4{secret}").as_bytes());
    for part in scope.split('/') {
        let derived = hmac::sign(&key, part.as_bytes());
        key = hmac::Key::new(hmac::HMAC_SHA256, derived.as_ref());
    }
    key
}

impl Signatures {
    /// `scope` is `DATE/REGION/SERVICE/aws4_request`, and `seed` the signature of the head.
    pub(super) fn new(secret: &str, time: &str, scope: &str, seed: &str) -> Self {
        Self {
            key: signing_key(secret, scope),
            context: format!("{time}\n{scope}"),
            previous: seed.into(),
        }
    }

    /// Those that follow a head which s3s has verified.
    pub(super) fn after<T>(request: &S3Request<T>) -> S3Result<Self> {
        Self::from_head(request)
            .ok_or_else(|| s3_error!(InvalidRequest, "Signed chunks need a version 4 signature in a header."))
    }

    fn from_head<T>(request: &S3Request<T>) -> Option<Self> {
        let header = |name: &str| request.headers.get(name)?.to_str().ok();
        let secret = request.credentials.as_ref()?.secret_key.expose();
        let time = header("x-amz-date")?;
        let date = time.get(..8)?;
        let region = request.region.as_ref().map_or("", |region| region.as_str());
        let service = request.service.as_ref()?;
        let scope = format!("{date}/{region}/{service}/aws4_request");
        let (_, seed) = header("authorization")?.rsplit_once("Signature=")?;
        Some(Self::new(secret, time, &scope, seed.trim()))
    }

    pub(super) fn check_chunk(&mut self, data: digest::Digest, claimed: &[u8]) -> S3Result<()> {
        let no_headers = digest::digest(&digest::SHA256, b"");
        let hashes = format!("{}\n{}", hex::encode(no_headers), hex::encode(data));
        if !self.advance("PAYLOAD", &hashes, claimed) {
            return Err(s3_error!(
                SignatureDoesNotMatch,
                "A chunk's signature is missing or wrong."
            ));
        }
        Ok(())
    }

    /// `lines` has `name:value` and a line feed for each trailer, in the order of their names.
    pub(super) fn check_trailers(&mut self, lines: &[u8], claimed: &[u8]) -> S3Result<()> {
        let hash = hex::encode(digest::digest(&digest::SHA256, lines));
        if !self.advance("TRAILER", &hash, claimed) {
            return Err(s3_error!(
                SignatureDoesNotMatch,
                "The trailer's signature is missing or wrong."
            ));
        }
        Ok(())
    }

    /// Whether `claimed` is the next signature. ring compares in constant time.
    fn advance(&mut self, kind: &str, hashes: &str, claimed: &[u8]) -> bool {
        let text = format!("AWS4-HMAC-SHA256-{kind}\n{}\n{}\n{hashes}", self.context, self.previous);
        let claimed = hex::decode(claimed).unwrap_or_default();
        self.previous = hex::encode(&claimed);
        hmac::verify(&self.key, text.as_bytes(), &claimed).is_ok()
    }
}
