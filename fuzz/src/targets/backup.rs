//! A backup, which is restored. The first field is its magic. Each other starts with a letter:
//!
//! - `P`: a page, which is sealed with the right key.
//! - `X`, then a position in two bytes: bits to flip in the backup so far.
//! - `L`, then a length in two bytes: the backup so far is cut to that.
//!
//! A restore that fails must leave no cluster. One that succeeds must have had no damage before its last page, and give
//! the records of its pages.

use std::{num::NonZeroU32, sync::LazyLock};

use reweave_catalog::{
    Batch,
    records::{Cluster, Stripe},
};
use reweave_control::backup::restore_bytes;
use reweave_types::StripeId;
use ring::{
    aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey},
    pbkdf2::{self, PBKDF2_HMAC_SHA256},
};

use super::records;
use crate::{
    rig::{
        fixture::{FIXTURE, entries_of},
        s3::root_key,
        simulate,
        store::{Entries, MemoryStore, is_copied_as_it_is},
    },
    target::{Target, fields, flip_bits, join_fields},
};

pub(super) const TARGET: Target = Target {
    name: "backup",
    run,
    seeds,
    memory_bytes: 16 << 20,
};

type Page = Vec<(Vec<u8>, Vec<u8>)>;

const MAGIC: &[u8] = b"REWEAVE-BACKUP-1";
/// The same for all inputs, so that the key is derived once.
const SALT: [u8; 16] = [0; 16];

static KEY: LazyLock<LessSafeKey> = LazyLock::new(|| {
    let rounds = NonZeroU32::new(100_000).unwrap();
    let secret = root_key().secret_key;
    let mut key = [0; 32];
    pbkdf2::derive(PBKDF2_HMAC_SHA256, rounds, &SALT, secret.as_bytes(), &mut key);
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &key).unwrap())
});

/// Frames are numbered from 1.
fn seal(page: &[u8], number: u128) -> Vec<u8> {
    let nonce = Nonce::try_assume_unique_for_key(&number.to_le_bytes()[..12]).unwrap();
    let mut sealed = page.to_vec();
    KEY.seal_in_place_append_tag(nonce, Aad::from(MAGIC), &mut sealed)
        .unwrap();
    [&(sealed.len() as u32).to_le_bytes(), &sealed[..]].concat()
}

fn run(input: &[u8]) -> bool {
    let fields = fields(input);
    // Any other would shift the salt.
    if fields[0].len() != MAGIC.len() {
        return false;
    }
    let header = [fields[0], &SALT].concat();
    let mut frames = Vec::new();
    let mut pages = Vec::new();
    for &field in &fields[1..] {
        match *field {
            [b'P', ref page @ ..] => {
                pages.push(page);
                frames.extend(seal(page, pages.len() as u128));
            }
            [b'X', ref flips @ ..] => flip_bits(&mut frames, flips),
            [b'L', high, low] => frames.truncate(u16::from_be_bytes([high, low]).into()),
            _ => {}
        }
    }

    simulate(async {
        let store = MemoryStore::with(Entries::new());
        let backup = [&header[..], &frames].concat();
        if restore_bytes(&store.catalog(), &backup, &root_key()).await.is_err() {
            assert!(store.catalog().get::<Cluster>(&()).await.unwrap().is_none());
            return false;
        }
        check_restored(&pages, &frames, store.entries());
        true
    })
}

fn check_restored(pages: &[&[u8]], mut frames: &[u8], mut restored: Entries) {
    let mut backed_up = Page::new();
    for (&page, number) in pages.iter().zip(1..) {
        frames = frames
            .strip_prefix(&seal(page, number)[..])
            .expect("damage went unseen");
        let page: Page = postcard::from_bytes(page).unwrap();
        if page.is_empty() {
            restored.retain(|key, _| is_copied_as_it_is(key));
            let mut keys = backed_up.iter().map(|(key, _)| key);
            assert!(keys.all(|key| restored.contains_key(key) || !is_copied_as_it_is(key)));
            assert!(restored.into_iter().all(|entry| backed_up.contains(&entry)));
            return;
        }
        backed_up.extend(page);
    }
    panic!("a backup with no end was restored");
}

fn seeds() -> Vec<Vec<u8>> {
    let open = Stripe {
        writer: Some("n0".into()),
        ..FIXTURE.stripes[0].clone()
    };
    let mut entries = records::samples();
    entries.extend(entries_of(Batch::default().put(&StripeId(0), &open)));

    let page = |entries: &[_]| postcard::to_extend(entries, b"P".to_vec()).unwrap();
    let entries = Page::from_iter(entries);
    let backups = entries.chunks(4).map(|entries| {
        let (first, second) = entries.split_at(entries.len().div_ceil(2));
        join_fields(&[MAGIC, &page(first), &page(second), &page(&[]), b"X\0\0\0"])
    });
    backups.collect()
}
