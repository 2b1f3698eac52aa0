//! The secrets that a process holds, and the sealing of access keys' secrets under them.

use std::{env, num::NonZeroU32, sync::Arc};

use parking_lot::Mutex;
use reweave_types::{ClusterId, RootKey};
use ring::{
    aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey},
    hmac,
    pbkdf2::{self, PBKDF2_HMAC_SHA256},
    rand::SystemRandom,
};

use crate::records::{Sealed, Secret, StoredSecret};

const ROUNDS: NonZeroU32 = NonZeroU32::new(100_000).expect("it is not 0");

/// The root key, and during a rotation the one before it. An access key's secret is sealed under each, so a process
/// that holds either can open it.
#[derive(Clone)]
pub struct Keyring {
    root: RootKey,
    previous: Option<RootKey>,
    secrets: Vec<Held>,
}

#[derive(Clone)]
struct Held {
    secret: String,
    /// If not, it only opens.
    seals: bool,
    /// A root secret may be a password, so deriving a key is slow on purpose. It is done once.
    derived: Arc<Mutex<Option<(ClusterId, LessSafeKey)>>>,
}

impl Keyring {
    const PREVIOUS_ACCESS_VARIABLE: &str = "REWEAVE_PREVIOUS_ACCESS_KEY";
    pub const PREVIOUS_SECRET_VARIABLE: &str = "REWEAVE_PREVIOUS_SECRET_KEY";

    pub fn new(root: RootKey) -> Self {
        let secret = root.secret_key.clone();
        let empty = Self {
            root,
            previous: None,
            secrets: Vec::new(),
        };
        empty.also_sealing(&secret)
    }

    /// The root key that the environment must give, and the previous one that it may.
    pub fn from_env() -> Result<Self, String> {
        Self::new(RootKey::required()?).with_previous(|name| env::var(name).ok())
    }

    /// Adds the previous root key, if the variables give one.
    pub fn with_previous(mut self, variable: impl Fn(&str) -> Option<String>) -> Result<Self, String> {
        let access = Self::PREVIOUS_ACCESS_VARIABLE;
        let secret = Self::PREVIOUS_SECRET_VARIABLE;
        let read = |name| variable(name).filter(|value| !value.is_empty());
        let Some(secret_key) = read(secret) else {
            return match read(access) {
                Some(_) => Err(format!("{access} is set without {secret}; set both")),
                None => Ok(self),
            };
        };

        self = self.also_sealing(&secret_key);
        let access_key = read(access).unwrap_or_else(|| self.root.access_key.clone());
        self.previous = Some(RootKey { access_key, secret_key });
        Ok(self)
    }

    /// Adds a secret that is no root key's.
    pub fn also_sealing(self, secret: &str) -> Self {
        self.holding(Held {
            secret: secret.into(),
            seals: true,
            derived: Arc::default(),
        })
    }

    /// It also opens whatever `earlier` opens, but seals nothing new under those secrets.
    pub fn succeeding(self, earlier: &Self) -> Self {
        let retired = earlier
            .secrets
            .iter()
            .cloned()
            .map(|held| Held { seals: false, ..held });
        retired.fold(self, Self::holding)
    }

    fn holding(mut self, new: Held) -> Self {
        match self.secrets.iter_mut().find(|held| held.secret == new.secret) {
            Some(held) => held.seals |= new.seals,
            None => self.secrets.push(new),
        }
        self
    }

    pub fn root(&self) -> &RootKey {
        &self.root
    }

    pub fn previous(&self) -> Option<&RootKey> {
        self.previous.as_ref()
    }

    /// One for each secret that seals, by which two processes can tell that they share one. They are quick to work
    /// out, and so are never stored.
    pub fn fingerprints(&self) -> Vec<u64> {
        self.sealing().map(Held::fingerprint).collect()
    }

    fn sealing(&self) -> impl Iterator<Item = &Held> {
        self.secrets.iter().filter(|held| held.seals)
    }

    /// The secret of the access key `id`. `None` if it is sealed under none of these secrets.
    pub fn open(&self, id: &str, stored: &StoredSecret) -> Option<Secret> {
        match stored {
            StoredSecret::Clear(secret) => Some(secret.clone()),
            StoredSecret::Sealed(sealed) => self.secrets.iter().find_map(|held| held.open_any(id, sealed)),
        }
    }

    /// Gives `sealed` a copy of `secret` under each of these secrets that opens none yet.
    pub fn seal(&self, id: &str, secret: &Secret, sealed: &mut Sealed) {
        for held in self.sealing() {
            if held.open_any(id, sealed).is_none() {
                sealed.copies.push(held.seal(id, secret, sealed.cluster));
            }
        }
    }

    /// Takes out the copies that are sealed under other secrets.
    pub fn drop_others(&self, id: &str, sealed: &mut Sealed) {
        let cluster = sealed.cluster;
        let is_ours = |copy: &Vec<u8>| self.sealing().any(|held| held.open(id, copy, cluster).is_some());
        sealed.copies.retain(is_ours);
    }
}

/// Secrets that only open make no difference.
impl PartialEq for Keyring {
    fn eq(&self, other: &Self) -> bool {
        let ours = self.sealing().map(|held| &held.secret);
        let theirs = other.sealing().map(|held| &held.secret);
        self.root == other.root && self.previous == other.previous && ours.eq(theirs)
    }
}

impl Held {
    fn fingerprint(&self) -> u64 {
        let key = hmac::Key::new(hmac::HMAC_SHA256, self.secret.as_bytes());
        let mut first = [0; 8];
        first.copy_from_slice(&hmac::sign(&key, b"reweave fingerprint").as_ref()[..8]);
        u64::from_le_bytes(first)
    }

    fn key(&self, cluster: ClusterId) -> LessSafeKey {
        let mut derived = self.derived.lock();
        if let Some((known, key)) = &*derived
            && *known == cluster
        {
            return key.clone();
        }

        let salt = [&b"reweave access keys"[..], &cluster.0.to_le_bytes()].concat();
        let mut bytes = [0; 32];
        pbkdf2::derive(PBKDF2_HMAC_SHA256, ROUNDS, &salt, self.secret.as_bytes(), &mut bytes);
        let key = LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &bytes).expect("it has 256 bits"));
        *derived = Some((cluster, key.clone()));
        key
    }

    /// A random nonce, and then the ciphertext and its tag.
    fn seal(&self, id: &str, secret: &Secret, cluster: ClusterId) -> Vec<u8> {
        let nonce = ring::rand::generate(&SystemRandom::new()).expect("the system gives random bytes");
        let nonce: [u8; NONCE_LEN] = nonce.expose();
        let mut text = secret.0.clone().into_bytes();
        self.key(cluster)
            .seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::from(id), &mut text)
            .expect("a secret is far under the cipher's limit");
        [&nonce[..], &text].concat()
    }

    fn open(&self, id: &str, copy: &[u8], cluster: ClusterId) -> Option<Secret> {
        let (&nonce, text) = copy.split_first_chunk()?;
        let nonce = Nonce::assume_unique_for_key(nonce);
        let mut text = text.to_vec();
        let clear = self.key(cluster).open_in_place(nonce, Aad::from(id), &mut text).ok()?;
        Some(Secret(str::from_utf8(clear).ok()?.into()))
    }

    fn open_any(&self, id: &str, sealed: &Sealed) -> Option<Secret> {
        let mut copies = sealed.copies.iter();
        copies.find_map(|copy| self.open(id, copy, sealed.cluster))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_opens_only_whole_for_its_own_key_and_under_a_secret_that_sealed_it() {
        let old = Keyring::new(RootKey::random());
        let new = Keyring::new(RootKey::random());
        let secret = Secret("a secret".into());
        let opens = |keyring: &Keyring, id: &str, sealed: &Sealed| {
            keyring.open(id, &StoredSecret::Sealed(sealed.clone())).as_ref() == Some(&secret)
        };

        let mut sealed = Sealed::new(ClusterId(1));
        old.seal("id", &secret, &mut sealed);
        assert!(opens(&old, "id", &sealed));
        assert!(!opens(&old, "another id", &sealed));
        assert!(!opens(&new, "id", &sealed));

        for bit in 0..8 * sealed.copies[0].len() {
            let mut damaged = sealed.clone();
            damaged.copies[0][bit / 8] ^= 1 << (bit % 8);
            assert!(!opens(&old, "id", &damaged), "bit {bit} flipped");
            damaged.copies[0] = sealed.copies[0][..bit / 8].to_vec();
            assert!(!opens(&old, "id", &damaged), "cut at bit {bit}");
        }

        new.seal("id", &secret, &mut sealed);
        assert!(opens(&old, "id", &sealed) && opens(&new, "id", &sealed));
        new.drop_others("id", &mut sealed);
        assert!(!opens(&old, "id", &sealed) && opens(&new, "id", &sealed));
    }
}
