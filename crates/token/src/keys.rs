//! An issuer's public keys, in the form of RFC 7517.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use ring::signature::{self, RsaParameters, RsaPublicKeyComponents, UnparsedPublicKey, VerificationAlgorithm};
use serde::Deserialize;

/// A token that names no key is tried with each.
const MAX_KEYS: usize = 32;

pub struct KeySet(Vec<Key>);

struct Key {
    id: Option<String>,
    /// The only one that it may be used with, if it names any.
    algorithm: Option<String>,
    material: Material,
}

enum Material {
    Rsa(RsaPublicKeyComponents<Vec<u8>>),
    /// With the name of the one algorithm that goes with its curve.
    Curve(&'static str, UnparsedPublicKey<Vec<u8>>),
}

#[derive(Deserialize)]
struct Document {
    keys: Vec<Listed>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Listed {
    kty: String,
    kid: Option<String>,
    alg: Option<String>,
    #[serde(rename = "use")]
    purpose: Option<String>,
    crv: String,
    n: String,
    e: String,
    x: String,
    y: String,
    /// The private part.
    d: Option<String>,
}

impl KeySet {
    pub const MAX_BYTES: usize = 64 << 10;

    /// Keys of other kinds, or for other uses, are passed over as the RFC says.
    pub fn parse(text: &str) -> Result<Self, String> {
        if text.len() > Self::MAX_BYTES {
            return Err(format!("a key set may have at most {} bytes", Self::MAX_BYTES));
        }
        let document = serde_json::from_str::<Document>(text.trim_start_matches('\u{feff}'));
        let listed = document
            .map_err(|why| format!("it is not a JSON Web Key Set: {why}"))?
            .keys;
        if listed.iter().any(|key| key.d.is_some()) {
            return Err("the key set has a private key; give only the public ones".into());
        }
        let keys = Vec::from_iter(listed.into_iter().filter_map(Key::of));
        if !(1..=MAX_KEYS).contains(&keys.len()) {
            return Err(format!(
                "a key set needs 1 to {MAX_KEYS} signing keys, of RSA, P-256, P-384 or Ed25519"
            ));
        }
        Ok(Self(keys))
    }

    /// The key's kind decides which algorithms there are, so a token cannot choose `none` or a shared secret.
    pub(crate) fn has_signed(&self, id: Option<&str>, algorithm: &str, message: &[u8], signature: &[u8]) -> bool {
        let suits = |key: &&Key| {
            let is_named = id.is_none() || key.id.is_none() || key.id.as_deref() == id;
            is_named && key.algorithm.as_deref().is_none_or(|own| own == algorithm)
        };
        self.0.iter().filter(suits).any(|key| match &key.material {
            Material::Rsa(key) => rsa(algorithm).is_some_and(|scheme| key.verify(scheme, message, signature).is_ok()),
            Material::Curve(own, key) => *own == algorithm && key.verify(message, signature).is_ok(),
        })
    }
}

impl Key {
    fn of(listed: Listed) -> Option<Self> {
        if listed.purpose.is_some_and(|purpose| purpose != "sig") {
            return None;
        }
        let bytes = |text: &str| {
            BASE64
                .decode(text.trim_end_matches('='))
                .ok()
                .filter(|bytes| !bytes.is_empty())
        };
        let point = || Some([vec![4], bytes(&listed.x)?, bytes(&listed.y)?].concat());
        let curve = |name, scheme: &'static dyn VerificationAlgorithm, key| {
            Material::Curve(name, UnparsedPublicKey::new(scheme, key))
        };
        // Some issuers put a zero in front, which ring refuses.
        let number = |text| Some(bytes(text)?.into_iter().skip_while(|&byte| byte == 0).collect());
        let material = match (listed.kty.as_str(), listed.crv.as_str()) {
            ("RSA", _) => Material::Rsa(RsaPublicKeyComponents {
                n: number(&listed.n)?,
                e: number(&listed.e)?,
            }),
            ("EC", "P-256") => curve("ES256", &signature::ECDSA_P256_SHA256_FIXED, point()?),
            ("EC", "P-384") => curve("ES384", &signature::ECDSA_P384_SHA384_FIXED, point()?),
            ("OKP", "Ed25519") => curve("EdDSA", &signature::ED25519, bytes(&listed.x)?),
            _ => return None,
        };
        Some(Self {
            id: listed.kid,
            algorithm: listed.alg,
            material,
        })
    }
}

fn rsa(algorithm: &str) -> Option<&'static RsaParameters> {
    Some(match algorithm {
        "RS256" => &signature::RSA_PKCS1_2048_8192_SHA256,
        "RS384" => &signature::RSA_PKCS1_2048_8192_SHA384,
        "RS512" => &signature::RSA_PKCS1_2048_8192_SHA512,
        "PS256" => &signature::RSA_PSS_2048_8192_SHA256,
        "PS384" => &signature::RSA_PSS_2048_8192_SHA384,
        "PS512" => &signature::RSA_PSS_2048_8192_SHA512,
        _ => return None,
    })
}
