//! A token's header and its claims, which are then signed, and a key set and a token as they are: four fields.
//!
//! A token that its issuer has signed must be accepted from no other issuer's keys, and only until it expires.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use reweave_token::{KeySet, Token};
use ring::signature::{Ed25519KeyPair, KeyPair};

use crate::target::{Target, fields, join_fields};

pub(super) const TARGET: Target = Target {
    name: "token",
    run,
    seeds,
    memory_bytes: 2 << 20,
};

const AUDIENCE: &str = "reweave";

fn pair(seed: u8) -> Ed25519KeyPair {
    Ed25519KeyPair::from_seed_unchecked(&[seed; 32]).unwrap()
}

fn keys_of(pair: &Ed25519KeyPair) -> KeySet {
    let public = BASE64.encode(pair.public_key());
    KeySet::parse(&format!(
        r#"{{"keys": [{{"kty": "OKP", "crv": "Ed25519", "x": "{public}"}}]}}"#
    ))
    .unwrap()
}

fn run(input: &[u8]) -> bool {
    let [header, claims, any_keys, any_token] = fields(input)[..] else {
        return false;
    };
    let issuer = pair(1);
    let unsigned = [header, claims].map(|part| BASE64.encode(part)).join(".");
    let signed = format!("{unsigned}.{}", BASE64.encode(issuer.sign(unsigned.as_bytes())));

    let any_token = String::from_utf8_lossy(any_token);
    if let (Ok(token), Ok(keys)) = (
        Token::parse(&any_token),
        KeySet::parse(&String::from_utf8_lossy(any_keys)),
    ) {
        let _either = token.verify(&keys, AUDIENCE, 1);
        assert!(token.verify(&keys_of(&pair(2)), AUDIENCE, 1).is_err());
    }

    let Ok(token) = Token::parse(&signed) else { return false };
    assert!(token.verify(&keys_of(&pair(2)), AUDIENCE, 1).is_err());
    let keys = keys_of(&issuer);
    let is_accepted = token.verify(&keys, AUDIENCE, 1).is_ok();
    if is_accepted {
        let claims: serde_json::Value = serde_json::from_slice(claims).unwrap_or_default();
        let end = claims["exp"].as_u64().filter(|&end| end < 1 << 53);
        assert!(end.is_none_or(|end| token.verify(&keys, AUDIENCE, end).is_err()));
    }
    is_accepted
}

fn seeds() -> Vec<Vec<u8>> {
    let claims = r#"{"iss": "https://issuer", "sub": "app", "aud": ["reweave"], "exp": 9, "nbf": 1}"#;
    let number = BASE64.encode([0x81; 32]);
    let modulus = BASE64.encode([0x81; 256]);
    let keys = [
        (
            "ES256",
            format!(r#""kty": "EC", "crv": "P-256", "x": "{number}", "y": "{number}""#),
        ),
        (
            "RS256",
            format!(r#""kty": "RSA", "use": "sig", "n": "{modulus}", "e": "AQAB""#),
        ),
    ];
    let seed = |(algorithm, key)| {
        let header = format!(r#"{{"alg": "{algorithm}", "kid": "a"}}"#);
        let token = [&header, claims, "signature"].map(|part| BASE64.encode(part)).join(".");
        let keys = format!(r#"{{"keys": [{{"kid": "a", {key}}}]}}"#);
        join_fields(&[r#"{"alg": "EdDSA"}"#, claims, &keys, &token])
    };
    keys.map(seed).into()
}
