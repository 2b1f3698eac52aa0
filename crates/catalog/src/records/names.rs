//! Which objects may have their one extent in a stripe.
//!
//! The invariant: an object gets a [`Body::Inline`](super::Body::Inline) in a stripe only by a commit that also writes a
//! page of that stripe with its key. A page is deleted only if it has not changed since its objects were all seen to be
//! elsewhere, and a stripe is removed only once it has no page. Deleting an object leaves its name behind.

use reweave_types::{StripeId, random};
use serde::{Deserialize, Serialize};

use super::{stored_object::StoredObject, stripe::Stripe, version::ObjectKey};
use crate::{
    Batch,
    record::{encode_key, record},
};

/// An open stripe's last page is written again with each commit, until it has this many keys or bytes.
const FULL_KEYS: usize = 24;
const FULL_BYTES: usize = 512;
/// Far more than any commit puts in one page, or any object has for a key.
const MAX_KEYS: usize = 256;
const MAX_KEY_BYTES: usize = 4096;

/// The keys of some objects' records. Keyed by a stripe and any number.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Vec<Suffix>", into = "Vec<Suffix>")]
pub struct NamePage {
    /// In order.
    keys: Vec<Vec<u8>>,
}
record!(NamePage, (StripeId, u64), section "names");

/// A key, without the bytes that it shares with the one before it.
#[derive(Serialize, Deserialize)]
struct Suffix {
    shared: usize,
    rest: Vec<u8>,
}

impl NamePage {
    /// The pages that a stripe's writer did not make have random numbers from this one on.
    pub const LEAST_LINKED: u64 = 1 << 63;

    pub fn keys(&self) -> &[Vec<u8>] {
        &self.keys
    }

    pub fn add(&mut self, key: &[u8]) {
        if let Err(at) = self.keys.binary_search_by(|other| other[..].cmp(key)) {
            self.keys.insert(at, key.to_vec());
        }
    }

    pub fn is_full(&self) -> bool {
        let bytes: usize = self.suffixes().map(|(_, rest)| rest.len()).sum();
        self.keys.len() >= FULL_KEYS || bytes >= FULL_BYTES
    }

    /// Gives a stripe, which must still exist, a new page with these keys. Its writer numbers its own pages from 0.
    pub fn link<'a>(stripe: StripeId, keys: impl IntoIterator<Item = &'a [u8]>) -> Batch {
        let mut page = Self::default();
        for key in keys {
            page.add(key);
        }
        Batch::default()
            .exists::<Stripe>(&stripe)
            .create(&(stripe, Self::fresh_number()), &page)
    }

    /// The same for one object.
    pub fn link_object(stripe: StripeId, object: &ObjectKey) -> Batch {
        Self::link(stripe, [&encode_key::<StoredObject>(object)[..]])
    }

    /// For a record that moves to this key. Its old one keeps the stripe, which therefore needs no check. So this can ride
    /// in a commit that lengthens that very stripe.
    pub(crate) fn link_moved(stripe: StripeId, object: &ObjectKey) -> Batch {
        let keys = vec![encode_key::<StoredObject>(object)];
        Batch::default().put(&(stripe, Self::fresh_number()), &Self { keys })
    }

    fn fresh_number() -> u64 {
        Self::LEAST_LINKED | random::<u64>()
    }

    fn suffixes(&self) -> impl Iterator<Item = (usize, &[u8])> {
        let before = [&[][..]].into_iter().chain(self.keys.iter().map(Vec::as_slice));
        before.zip(&self.keys).map(|(before, key)| {
            let shared = before.iter().zip(key).take_while(|(a, b)| a == b).count();
            (shared, &key[shared..])
        })
    }
}

impl From<NamePage> for Vec<Suffix> {
    fn from(page: NamePage) -> Self {
        let suffix = |(shared, rest): (usize, &[u8])| Suffix {
            shared,
            rest: rest.to_vec(),
        };
        page.suffixes().map(suffix).collect()
    }
}

impl TryFrom<Vec<Suffix>> for NamePage {
    type Error = &'static str;

    fn try_from(suffixes: Vec<Suffix>) -> Result<Self, Self::Error> {
        let mut keys = Vec::<Vec<u8>>::new();
        for Suffix { shared, rest } in suffixes {
            let before = keys.last().map_or(&[][..], Vec::as_slice);
            let key = [before.get(..shared).ok_or("a name shares more than there is")?, &rest].concat();
            if keys.len() == MAX_KEYS || key.len() > MAX_KEY_BYTES {
                return Err("it has too many names, or one that is too long");
            }
            keys.push(key);
        }
        Ok(Self { keys })
    }
}
