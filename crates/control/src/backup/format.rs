//! Writes and reads the bytes of a backup.

use futures::{Stream, StreamExt, stream};
use reweave_catalog::{Catalog, Entry, Keyring, records::Format};
use reweave_types::RootKey;
use ring::{
    aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey},
    rand::SystemRandom,
};
use serde::{Deserialize, Serialize};
use tokio::{
    io::{AsyncRead, AsyncReadExt},
    sync::mpsc,
};

use super::key;
use crate::{error::ControlError, refill::pack};

const MAGIC: &[u8; 16] = b"REWEAVE-BACKUP-1";
/// Begins the backup of a cluster in the second format, so that an older program refuses it. Its frames are the same.
const MAGIC_2: &[u8; 16] = b"REWEAVE-BACKUP-2";
const MAX_FRAME_BYTES: u32 = 4 << 20;

/// An entry of the catalogue, without its revision.
#[derive(Serialize, Deserialize)]
pub(super) struct KeyValue {
    pub(super) key: Vec<u8>,
    pub(super) value: Vec<u8>,
}

type Page = Vec<KeyValue>;

fn invalid(why: impl std::fmt::Display) -> ControlError {
    ControlError::Invalid(format!("the backup cannot be used: {why}"))
}

/// Frames are numbered by their nonces, so none can be dropped or moved unseen.
struct Cipher {
    key: LessSafeKey,
    frames: u64,
}

impl Cipher {
    fn new(root: &RootKey, salt: &[u8]) -> Result<Self, ControlError> {
        let bytes = key::derive(root, salt);
        let key = LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &bytes).map_err(invalid)?);
        Ok(Self { key, frames: 0 })
    }

    fn next_nonce(&mut self) -> Nonce {
        self.frames += 1;
        let mut nonce = [0; 12];
        nonce[..8].copy_from_slice(&self.frames.to_le_bytes());
        Nonce::assume_unique_for_key(nonce)
    }

    fn seal(&mut self, page: &Page) -> Result<Vec<u8>, ControlError> {
        let mut frame = postcard::to_stdvec(page).map_err(invalid)?;
        let nonce = self.next_nonce();
        self.key
            .seal_in_place_append_tag(nonce, Aad::from(MAGIC), &mut frame)
            .map_err(invalid)?;
        Ok([&(frame.len() as u32).to_le_bytes(), &frame[..]].concat())
    }

    async fn open(&mut self, from: &mut (impl AsyncRead + Unpin)) -> Result<Page, ControlError> {
        let cut_off = |error| invalid(format_args!("it is cut off ({error})"));
        let len = from.read_u32_le().await.map_err(cut_off)?;
        if len > MAX_FRAME_BYTES {
            return Err(invalid("it is damaged"));
        }
        let mut frame = vec![0; len as usize];
        let nonce = self.next_nonce();
        from.read_exact(&mut frame).await.map_err(cut_off)?;

        let Ok(plain) = self.key.open_in_place(nonce, Aad::from(MAGIC), &mut frame) else {
            return Err(invalid(format_args!(
                "it is damaged, or was made with another root secret key; give that one as {}",
                Keyring::PREVIOUS_SECRET_VARIABLE
            )));
        };
        postcard::from_bytes(plain).map_err(invalid)
    }
}

/// The bytes of a backup of one moment of the catalogue.
pub(crate) fn write(
    catalog: Catalog,
    root: &RootKey,
) -> Result<impl Stream<Item = Result<Vec<u8>, ControlError>> + use<>, ControlError> {
    let salt: [u8; 16] = ring::rand::generate(&SystemRandom::new()).map_err(invalid)?.expose();
    let mut cipher = Cipher::new(root, &salt)?;

    let (sender, mut dumped) = mpsc::channel::<Vec<Entry>>(2);
    let source = catalog.clone();
    let dump = tokio::spawn(async move { source.dump(sender).await });
    let entries = stream::poll_fn(move |context| dumped.poll_recv(context));
    let pages = entries.flat_map(|entries| stream::iter(paginate(entries))).map(Ok);
    // Only a dump that is complete gets its end.
    let end = stream::once(async {
        dump.await.map_err(invalid)??;
        Ok::<_, ControlError>(Page::new())
    });

    let frames = pages.chain(end).map(move |page| cipher.seal(&page?));
    let frames = frames.enumerate();
    Ok(frames.then(move |(number, frame)| with_header(catalog.clone(), salt, number, frame)))
}

/// Puts the header before the first frame. The dump has begun by then, so its format is no newer than the one read here.
async fn with_header(
    catalog: Catalog,
    salt: [u8; 16],
    number: usize,
    frame: Result<Vec<u8>, ControlError>,
) -> Result<Vec<u8>, ControlError> {
    if number > 0 {
        return frame;
    }
    let magic = match catalog.format().await?.unwrap_or_default() {
        Format::V1 => MAGIC,
        _ => MAGIC_2,
    };
    Ok([&magic[..], &salt, &frame?].concat())
}

/// The first release restores each page as one batch.
fn paginate(entries: Vec<Entry>) -> Vec<Page> {
    let pairs = entries
        .into_iter()
        .map(|Entry { key, value, .. }| KeyValue { key, value });
    pack(pairs, |pair| pair.key.len() + pair.value.len())
}

pub(super) struct Reader<R> {
    from: R,
    cipher: Cipher,
    /// So far.
    pub(super) records: u64,
}

impl<R: AsyncRead + Unpin> Reader<R> {
    pub(super) async fn start(mut from: R, root: &RootKey) -> Result<Self, ControlError> {
        let mut header = [0; 32];
        if from.read_exact(&mut header).await.is_err() || !(header.starts_with(MAGIC) || header.starts_with(MAGIC_2)) {
            return Err(invalid("it is not a Reweave backup, or is from a newer Reweave"));
        }
        let cipher = Cipher::new(root, &header[MAGIC.len()..])?;
        Ok(Self {
            from,
            cipher,
            records: 0,
        })
    }

    pub(super) async fn next(&mut self) -> Result<Option<Page>, ControlError> {
        let page = self.cipher.open(&mut self.from).await?;
        self.records += page.len() as u64;
        Ok(if page.is_empty() { None } else { Some(page) })
    }
}

#[cfg(test)]
mod tests {
    use futures::TryStreamExt;
    use reweave_catalog::{Batch, Embedded, records::Garbage};
    use reweave_types::BlobId;

    use super::*;

    #[tokio::test]
    async fn any_damage_to_a_backup_is_noticed() {
        let catalog = Catalog::new(Embedded::in_memory().unwrap());
        let root = RootKey::random();
        for blob in 0..3 {
            let batch = Batch::default().discard(Garbage::Blob(BlobId(blob)));
            catalog.commit(batch).await.unwrap();
        }
        let backup: Vec<u8> = write(catalog, &root).unwrap().try_concat().await.unwrap();
        let started = Reader::start(&backup[..], &root).await.unwrap();
        let frames = started.from;
        let opens = async |frames: &[u8]| {
            let cipher = Cipher {
                key: started.cipher.key.clone(),
                frames: 0,
            };
            let mut backup = Reader {
                from: frames,
                cipher,
                records: 0,
            };
            while backup.next().await?.is_some() {}
            Ok::<_, ControlError>(backup.records)
        };

        assert_eq!(opens(frames).await.unwrap(), 3);
        for bit in 0..8 * frames.len() {
            let mut flipped = frames.to_vec();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert!(opens(&flipped).await.is_err(), "bit {bit} flipped");
            assert!(opens(&frames[..bit / 8]).await.is_err(), "cut at bit {bit}");
        }
    }
}
