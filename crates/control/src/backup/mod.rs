//! Backups of the catalogue.
//!
//! A backup is a header and then frames, each a 32-bit length and a page of entries sealed with AES-256-GCM. The key
//! comes from the root secret, so a backup shows nothing to whoever stores it. An empty page ends it.

mod place;
mod schedule;

use std::num::NonZeroU32;

use futures::{Stream, StreamExt, stream};
use reweave_catalog::{
    Batch, Catalog, Entry, Found, MAX_BATCH, Revision, Span, Table,
    records::{Cluster, Kept, NextStripe, Node, Stripe},
};
use reweave_types::{RootKey, StripeId};
use ring::{
    aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey},
    pbkdf2,
    rand::SystemRandom,
};
use tokio::{
    io::{AsyncRead, AsyncReadExt},
    sync::mpsc,
};

pub use place::Place;
pub(crate) use schedule::Backups;
pub use schedule::{Progress, Schedule};

use crate::ControlError;

const MAGIC: &[u8; 16] = b"REWEAVE-BACKUP-1";
const ROUNDS: NonZeroU32 = NonZeroU32::new(100_000).expect("it is not 0");
/// A page of this many bytes, and one more entry, fits a batch.
const PAGE_BYTES: usize = 256 << 10;
const MAX_FRAME_BYTES: u32 = 4 << 20;
/// Stripes made after the backup, or after an earlier restore of it, are still on the volumes. So that their numbers
/// are not used again, numbering jumps by a random multiple of this.
const STRIPE_GAP: u64 = 1 << 32;

type Page = Vec<(Vec<u8>, Vec<u8>)>;

fn invalid(why: impl std::fmt::Display) -> ControlError {
    ControlError::Invalid(format!("the backup cannot be used: {why}"))
}

/// Frames are numbered by their nonces, so none can be dropped or moved unseen.
struct Cipher(LessSafeKey, u64);

impl Cipher {
    fn new(root: &RootKey, salt: &[u8]) -> Result<Self, ControlError> {
        let mut key = [0; 32];
        pbkdf2::derive(
            pbkdf2::PBKDF2_HMAC_SHA256,
            ROUNDS,
            salt,
            root.secret_key.as_bytes(),
            &mut key,
        );
        Ok(Self(
            LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &key).map_err(invalid)?),
            0,
        ))
    }

    fn nonce(&mut self) -> Nonce {
        self.1 += 1;
        let mut nonce = [0; 12];
        nonce[..8].copy_from_slice(&self.1.to_le_bytes());
        Nonce::assume_unique_for_key(nonce)
    }

    fn seal(&mut self, page: &Page) -> Result<Vec<u8>, ControlError> {
        let (mut frame, nonce) = (postcard::to_stdvec(page).map_err(invalid)?, self.nonce());
        self.0
            .seal_in_place_append_tag(nonce, Aad::from(MAGIC), &mut frame)
            .map_err(invalid)?;
        Ok([&(frame.len() as u32).to_le_bytes(), &frame[..]].concat())
    }

    async fn open(&mut self, from: &mut (impl AsyncRead + Unpin)) -> Result<Page, ControlError> {
        let cut = |error| invalid(format_args!("it is cut off ({error})"));
        let len = Some(from.read_u32_le().await.map_err(cut)?)
            .filter(|&len| len <= MAX_FRAME_BYTES)
            .ok_or_else(|| invalid("it is damaged"))?;
        let (mut frame, nonce) = (vec![0; len as usize], self.nonce());
        from.read_exact(&mut frame).await.map_err(cut)?;
        let plain = self.0.open_in_place(nonce, Aad::from(MAGIC), &mut frame);
        postcard::from_bytes(plain.map_err(|_| invalid("it is damaged, or was made with another root secret key"))?)
            .map_err(invalid)
    }
}

/// The bytes of a backup of one moment of the catalogue.
pub(crate) fn write(
    catalog: Catalog,
    root: &RootKey,
) -> Result<impl Stream<Item = Result<Vec<u8>, ControlError>> + use<>, ControlError> {
    let salt: [u8; 16] = ring::rand::generate(&SystemRandom::new()).map_err(invalid)?.expose();
    let (mut cipher, (pages, mut dumped)) = (Cipher::new(root, &salt)?, mpsc::channel::<Vec<Entry>>(2));
    let dump = tokio::spawn(async move { catalog.dump(pages).await });
    let pages = stream::poll_fn(move |context| dumped.poll_recv(context)).flat_map(|entries| {
        let (mut pages, mut bytes) = (Vec::<Page>::new(), usize::MAX);
        for Entry { key, value, .. } in entries {
            bytes = bytes.saturating_add(key.len() + value.len());
            match pages
                .last_mut()
                .filter(|page| bytes <= PAGE_BYTES && page.len() < MAX_BATCH)
            {
                Some(page) => page.push((key, value)),
                None => {
                    bytes = key.len() + value.len();
                    pages.push(vec![(key, value)]);
                }
            }
        }
        stream::iter(pages).map(Ok)
    });
    let end = stream::once(async { Ok::<_, ControlError>(dump.await.map_err(invalid)?.map(|()| Page::new())?) });
    Ok(stream::iter([Ok([&MAGIC[..], &salt].concat())]).chain(pages.chain(end).map(move |page| cipher.seal(&page?))))
}

struct Reader<R> {
    from: R,
    cipher: Cipher,
    /// So far.
    records: u64,
}

impl<R: AsyncRead + Unpin> Reader<R> {
    async fn start(mut from: R, root: &RootKey) -> Result<Self, ControlError> {
        let mut header = [0; 32];
        if from.read_exact(&mut header).await.is_err() || !header.starts_with(MAGIC) {
            return Err(invalid("it is not a Reweave backup, or is from a newer Reweave"));
        }
        Ok(Self {
            from,
            cipher: Cipher::new(root, &header[MAGIC.len()..])?,
            records: 0,
        })
    }

    async fn next(&mut self) -> Result<Option<Page>, ControlError> {
        let page = self.cipher.open(&mut self.from).await?;
        self.records += page.len() as u64;
        Ok(Some(page).filter(|page| !page.is_empty()))
    }
}

/// Whether a restore would overwrite nothing of worth.
pub async fn is_vacant(catalog: &Catalog) -> Result<bool, ControlError> {
    Ok(catalog.get::<Cluster>(&()).await?.is_none() || catalog.page::<Node>(&Span::all::<Node>(), 1).await?.is_empty())
}

/// Fills a catalogue that no node has joined. The cluster's record goes in last, so a restore that is cut short is
/// not taken for a cluster, and can be run again.
async fn restore(catalog: &Catalog, from: impl AsyncRead + Unpin, root: &RootKey) -> Result<u64, ControlError> {
    if !is_vacant(catalog).await? {
        return Err(ControlError::Invalid(
            "this catalogue holds a cluster; restore into an empty one".into(),
        ));
    }
    let mut backup = Reader::start(from, root).await?;
    // A catalogue that a cut-off restore has left with nodes must not look like a cluster.
    catalog.commit(Batch::default().delete::<Cluster>(&())).await?;
    clear(catalog).await?;
    let (mut last, mut next) = (Batch::default(), StripeId(0));
    while let Some(page) = backup.next().await? {
        let mut batch = Batch::default();
        for (key, value) in page {
            let entry = || Entry {
                key: key.clone(),
                value: value.clone(),
                revision: Revision(0),
            };
            let is = |table: Table| key.first() == Some(&(table as u8));
            if is(Table::NextStripe) {
                next = Found::<NextStripe>::try_from(entry())?.record.0;
            } else if is(Table::Cluster) {
                last.writes.push((key, Some(value)));
            } else if is(Table::LastBackup) || is(Table::Leader) {
                // Their revisions mean nothing here.
            } else if !is(Table::Stripe) {
                batch.writes.push((key, Some(value)));
            } else {
                let stripe = Found::<Stripe>::try_from(entry())?;
                // An empty stripe is left out: it may have been filled since, and its record would have it deleted.
                batch.writes.extend((stripe.blocks > 0).then_some((key, Some(value))));
                if stripe.writer.is_some() {
                    catalog
                        .commit(
                            stripe
                                .files(stripe.key)
                                .fold(Batch::default(), |all, file| all.put(&file, &Kept)),
                        )
                        .await?;
                }
            }
        }
        catalog.commit(batch).await?;
    }
    catalog
        .commit(
            last.put(
                &(),
                &NextStripe(StripeId(
                    next.0
                        .saturating_add(STRIPE_GAP * (1 + reweave_types::random::<u64>() % (1 << 18))),
                )),
            ),
        )
        .await?;
    Ok(backup.records)
}

/// What an unfinished restore of another backup left could mark this one's blobs as garbage.
async fn clear(catalog: &Catalog) -> Result<(), ControlError> {
    let (pages, mut dumped) = mpsc::channel::<Vec<Entry>>(2);
    let delete = async move {
        while let Some(page) = dumped.recv().await {
            for entries in page.chunks(MAX_BATCH) {
                catalog
                    .commit(Batch {
                        checks: Vec::new(),
                        writes: entries.iter().map(|entry| (entry.key.clone(), None)).collect(),
                    })
                    .await?;
            }
        }
        Ok(())
    };
    Ok(tokio::try_join!(catalog.dump(pages), delete).map(drop)?)
}

#[cfg(test)]
mod tests {
    use futures::TryStreamExt;
    use reweave_catalog::{Embedded, records::Garbage};

    use super::*;

    #[tokio::test]
    async fn any_damage_to_a_backup_is_noticed() {
        let (catalog, root) = (Catalog::new(Embedded::in_memory().unwrap()), RootKey::random());
        for blob in 0..3 {
            catalog
                .commit(Batch::default().discard(Garbage::Blob(reweave_types::BlobId(blob))))
                .await
                .unwrap();
        }
        let backup: Vec<u8> = write(catalog, &root).unwrap().try_concat().await.unwrap();
        let Reader {
            cipher: Cipher(key, _),
            from: frames,
            ..
        } = Reader::start(&backup[..], &root).await.unwrap();
        let opens = async |frames: &[u8]| {
            let mut backup = Reader {
                from: frames,
                cipher: Cipher(key.clone(), 0),
                records: 0,
            };
            while backup.next().await?.is_some() {}
            Ok::<_, ControlError>(backup.records)
        };
        assert_eq!(opens(frames).await.unwrap(), 3);
        for bit in 0..8 * frames.len() {
            let mut flipped = frames.to_vec();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert!(
                opens(&flipped).await.is_err() && opens(&frames[..bit / 8]).await.is_err(),
                "bit {bit}"
            );
        }
    }

    #[tokio::test]
    async fn a_restore_keeps_no_leftovers_and_numbers_its_stripes_afresh() {
        let [source, target] = [(); 2].map(|()| Catalog::new(Embedded::in_memory().unwrap()));
        let (root, mut numbers) = (RootKey::random(), Vec::new());
        source
            .commit(Batch::default().put(&(), &NextStripe(StripeId(7))))
            .await
            .unwrap();
        let backup: Vec<u8> = write(source, &root).unwrap().try_concat().await.unwrap();
        reweave_types::seed_thread(1);
        for _ in 0..2 {
            target
                .commit(Batch::default().discard(Garbage::Blob(reweave_types::BlobId(1))))
                .await
                .unwrap();
            assert_eq!(restore(&target, &backup[..], &root).await.unwrap(), 1);
            assert!(target.all::<Garbage>().await.unwrap().is_empty());
            numbers.push(target.get::<NextStripe>(&()).await.unwrap().unwrap().record.0.0);
        }
        assert!(numbers[0].min(numbers[1]) > STRIPE_GAP && numbers[0].abs_diff(numbers[1]) >= STRIPE_GAP);
    }
}
