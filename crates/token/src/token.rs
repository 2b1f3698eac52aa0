//! A signed JSON Web Token, as in RFC 7519.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use serde::{
    Deserialize,
    de::{DeserializeOwned, IgnoredAny},
};

use crate::keys::KeySet;

/// For an issuer whose clock is ahead. Expiry gets none.
const CLOCK_SLACK_SECONDS: f64 = 60.0;
const MAX_NAME_BYTES: usize = 512;

/// Nothing in it is trusted yet.
pub struct Token<'a> {
    header: Header,
    claims: Claims,
    signed: &'a str,
    signature: Vec<u8>,
}

#[derive(Deserialize)]
struct Header {
    alg: String,
    kid: Option<String>,
    /// Extensions that must be understood. None is.
    crit: Option<IgnoredAny>,
}

#[derive(Deserialize)]
struct Claims {
    iss: String,
    sub: String,
    aud: Audience,
    exp: f64,
    nbf: Option<f64>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Audience {
    One(String),
    Several(Vec<String>),
}

/// None of these repeats any of the token.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BadToken {
    #[error(
        "a token may have at most {} bytes, and its issuer and subject {MAX_NAME_BYTES} each",
        Token::MAX_BYTES
    )]
    TooLong,
    #[error("it is not a signed JSON Web Token with iss, sub, aud and exp")]
    Malformed,
    #[error("none of its issuer's keys has signed it")]
    Signature,
    #[error("it is not for the audience {0:?}")]
    Audience(String),
    #[error("it has expired")]
    Expired,
    #[error("it is not valid yet")]
    Early,
}

impl<'a> Token<'a> {
    /// As in AWS.
    pub const MAX_BYTES: usize = 20_000;

    /// Space around it is dropped, since a token's file may end in a line feed.
    pub fn parse(text: &'a str) -> Result<Self, BadToken> {
        if text.len() > Self::MAX_BYTES {
            return Err(BadToken::TooLong);
        }
        let text = text.trim_start_matches('\u{feff}').trim();
        let token = Self::split(text).filter(|token| token.header.crit.is_none());
        let token = token.ok_or(BadToken::Malformed)?;
        if token.claims.iss.len().max(token.claims.sub.len()) > MAX_NAME_BYTES {
            return Err(BadToken::TooLong);
        }
        Ok(token)
    }

    fn split(text: &'a str) -> Option<Self> {
        let (signed, signature) = text.rsplit_once('.')?;
        let (header, claims) = signed.split_once('.')?;
        Some(Self {
            header: decode(header)?,
            claims: decode(claims)?,
            signed,
            signature: BASE64.decode(signature).ok()?,
        })
    }

    /// As it claims.
    pub fn issuer(&self) -> &str {
        &self.claims.iss
    }

    /// Its subject. `keys` must be those of [`Token::issuer`], and `now` is in seconds since 1970.
    pub fn verify(&self, keys: &KeySet, audience: &str, now: u64) -> Result<&str, BadToken> {
        let Self { header, claims, .. } = self;
        if !keys.has_signed(
            header.kid.as_deref(),
            &header.alg,
            self.signed.as_bytes(),
            &self.signature,
        ) {
            return Err(BadToken::Signature);
        }
        let is_for_us = match &claims.aud {
            Audience::One(named) => named == audience,
            Audience::Several(named) => named.iter().any(|named| named == audience),
        };
        if !is_for_us {
            return Err(BadToken::Audience(audience.into()));
        }

        let now = now as f64;
        if claims.exp <= now {
            return Err(BadToken::Expired);
        }
        if claims.nbf.is_some_and(|start| start > now + CLOCK_SLACK_SECONDS) {
            return Err(BadToken::Early);
        }
        Ok(&claims.sub)
    }
}

fn decode<T: DeserializeOwned>(part: &str) -> Option<T> {
    serde_json::from_slice(&BASE64.decode(part).ok()?).ok()
}

#[cfg(test)]
mod tests {
    use ring::{
        hmac,
        signature::{Ed25519KeyPair, KeyPair},
    };
    use serde_json::{Value, json};

    use super::*;

    const NOW: u64 = 1000;

    fn pair(seed: u8) -> Ed25519KeyPair {
        Ed25519KeyPair::from_seed_unchecked(&[seed; 32]).unwrap()
    }

    fn unsigned(header: Value, changes: Value) -> String {
        let mut claims = json!({"iss": "https://issuer", "sub": "app", "aud": "reweave", "exp": NOW + 1});
        claims
            .as_object_mut()
            .unwrap()
            .extend(changes.as_object().unwrap().clone());
        [header, claims].map(|part| BASE64.encode(part.to_string())).join(".")
    }

    fn signed(seed: u8, header: Value, changes: Value) -> String {
        let text = unsigned(header, changes);
        format!("{text}.{}", BASE64.encode(pair(seed).sign(text.as_bytes())))
    }

    fn verify(token: &str) -> Result<String, BadToken> {
        let key = json!({"kty": "OKP", "crv": "Ed25519", "kid": "a", "x": BASE64.encode(pair(1).public_key())});
        let keys = KeySet::parse(&json!({"keys": [{"kty": "oct", "k": "AA"}, key]}).to_string()).unwrap();
        Token::parse(token)?.verify(&keys, "reweave", NOW).map(String::from)
    }

    #[test]
    fn each_claim_is_checked() {
        let cases = [
            (json!({}), Ok("app".into())),
            (json!({"aud": ["other", "reweave"], "nbf": NOW + 60}), Ok("app".into())),
            (json!({"aud": ["other"]}), Err(BadToken::Audience("reweave".into()))),
            (json!({"exp": NOW}), Err(BadToken::Expired)),
            (json!({"exp": null}), Err(BadToken::Malformed)),
            (json!({"nbf": NOW + 61}), Err(BadToken::Early)),
            (json!({"sub": "a".repeat(513)}), Err(BadToken::TooLong)),
            (json!({"more": "a".repeat(Token::MAX_BYTES)}), Err(BadToken::TooLong)),
        ];
        for (changes, expected) in cases {
            assert_eq!(verify(&signed(1, json!({"alg": "EdDSA"}), changes)), expected);
        }
    }

    #[test]
    fn only_the_issuers_key_with_its_own_algorithm_signs() {
        let good = signed(1, json!({"alg": "EdDSA", "kid": "a"}), json!({}));
        assert!(verify(&format!("{good}\r\n")).is_ok());

        let shared = unsigned(json!({"alg": "HS256"}), json!({}));
        let public_as_secret = hmac::Key::new(hmac::HMAC_SHA256, pair(1).public_key().as_ref());
        let mac = BASE64.encode(hmac::sign(&public_as_secret, shared.as_bytes()));
        let forgeries = [
            signed(2, json!({"alg": "EdDSA"}), json!({})),
            signed(1, json!({"alg": "EdDSA", "kid": "b"}), json!({})),
            signed(1, json!({"alg": "ES256"}), json!({})),
            signed(1, json!({"alg": "EdDSA", "crit": ["b64"]}), json!({})),
            unsigned(json!({"alg": "none"}), json!({})) + ".",
            format!("{shared}.{mac}"),
        ];
        for forged in forgeries {
            assert!(verify(&forged).is_err(), "{forged}");
        }
        for at in 0..good.len() {
            let mut changed = good.clone().into_bytes();
            changed[at] ^= 1;
            assert!(verify(str::from_utf8(&changed).unwrap()).is_err(), "byte {at}");
        }
    }
}
