//! An upload's bytes as sealed segments: each is a nonce, up to 64 KiB under AES-256-GCM, and a tag.
//!
//! The tag also covers the segment's [`Place`], its number, and whether it is the last. So one that is changed, moved or
//! cut off does not open. A part may be sent again under the same key, so nonces count on from a random start.

use std::{ops::Range, sync::Arc};

use bytes::{Buf, Bytes};
use reweave_catalog::records::{Envelope, Part, Time};
use ring::aead::{Aad, LessSafeKey, NONCE_LEN, Nonce};

use crate::{
    data_key::{self, DataKey},
    error::Tampered,
};

const SEGMENT: u64 = Envelope::SEGMENT_BYTES;
const SEALED_SEGMENT: u64 = SEGMENT + Envelope::SEGMENT_OVERHEAD;

/// Which run of an object's bytes some segments are. The default is all of an object that has no parts.
#[derive(Clone, Copy, Debug, Default)]
pub struct Place {
    pub part: u16,
    /// It tells one try at uploading a part from another.
    pub began: Time,
}

impl Place {
    pub fn of(part: &Part) -> Self {
        Self {
            part: part.number,
            began: part.modified,
        }
    }

    fn covering(self, number: u64, is_last: bool) -> Aad<[u8; 19]> {
        let mut bytes = [0; 19];
        bytes[..2].copy_from_slice(&self.part.to_be_bytes());
        bytes[2..10].copy_from_slice(&self.began.0.to_be_bytes());
        bytes[10..18].copy_from_slice(&number.to_be_bytes());
        bytes[18] = is_last.into();
        Aad::from(bytes)
    }
}

/// Seals one upload or part. It holds one segment.
pub struct Sealer {
    cipher: Arc<LessSafeKey>,
    place: Place,
    first_nonce: u128,
    number: u64,
    /// Room for a nonce, and then the bytes so far. Or the last segment that was sealed.
    segment: Vec<u8>,
    is_sealed: bool,
}

impl Sealer {
    pub fn new(key: &DataKey, place: Place) -> Self {
        Self {
            cipher: key.for_segments.clone(),
            place,
            first_nonce: u128::from_le_bytes(data_key::random()),
            number: 0,
            segment: vec![0; NONCE_LEN],
            is_sealed: false,
        }
    }

    /// Takes some of `bytes`, and gives a segment if that has ended one. Call it until it gives none.
    pub fn take(&mut self, bytes: &mut &[u8]) -> Option<&[u8]> {
        self.forget_sealed();
        let room = NONCE_LEN + SEGMENT as usize - self.segment.len();
        let (taken, rest) = bytes.split_at(room.min(bytes.len()));
        // Only an upload that comes in several frames gets room for a whole segment.
        let expected = if self.segment.len() == NONCE_LEN {
            taken.len()
        } else {
            room
        };
        self.segment.reserve_exact(expected + self.cipher.algorithm().tag_len());
        self.segment.extend_from_slice(taken);
        *bytes = rest;
        // A full segment waits for the next byte, which shows that it is not the last.
        (!rest.is_empty()).then(|| self.seal(false))
    }

    /// The last segment. No bytes make none.
    pub fn finish(&mut self) -> &[u8] {
        self.forget_sealed();
        if self.segment.len() == NONCE_LEN {
            &[]
        } else {
            self.seal(true)
        }
    }

    fn forget_sealed(&mut self) {
        if std::mem::take(&mut self.is_sealed) {
            self.segment.truncate(NONCE_LEN);
        }
    }

    fn seal(&mut self, is_last: bool) -> &[u8] {
        let mut nonce = [0; NONCE_LEN];
        nonce.copy_from_slice(&self.first_nonce.wrapping_add(self.number.into()).to_le_bytes()[..NONCE_LEN]);
        let (head, text) = self.segment.split_at_mut(NONCE_LEN);
        head.copy_from_slice(&nonce);
        let covered = self.place.covering(self.number, is_last);
        let tag = self
            .cipher
            .seal_in_place_separate_tag(Nonce::assume_unique_for_key(nonce), covered, text);
        self.segment
            .extend_from_slice(tag.expect("a segment is far under the cipher's limit").as_ref());
        self.number += 1;
        self.is_sealed = true;
        &self.segment
    }
}

/// Opens a range of one upload or part. It gives no byte of a segment until all of that has been checked.
pub struct Opener {
    cipher: Arc<LessSafeKey>,
    place: Place,
    /// Of the whole upload or part.
    len: u64,
    /// What it has yet to give.
    wanted: Range<u64>,
    segment: Vec<u8>,
}

impl Opener {
    /// `wanted` lies within the `len` bytes that were sealed.
    pub fn new(key: &DataKey, place: Place, len: u64, wanted: Range<u64>) -> Self {
        Self {
            cipher: key.for_segments.clone(),
            place,
            len,
            wanted: wanted.start..wanted.end.min(len),
            segment: Vec::new(),
        }
    }

    /// The sealed bytes that it needs, before it has taken any.
    pub fn sealed_range(&self) -> Range<u64> {
        if self.wanted.is_empty() {
            return 0..0;
        }
        let start = (self.wanted.start / SEGMENT).saturating_mul(SEALED_SEGMENT);
        let end = self.wanted.end.div_ceil(SEGMENT).saturating_mul(SEALED_SEGMENT);
        start..end.min(Envelope::sealed_len(self.len))
    }

    /// Takes some of `sealed`, and gives the wanted bytes of a segment if that has ended one. Call it until it gives none.
    pub fn take(&mut self, sealed: &mut Bytes) -> Result<Option<Bytes>, Tampered> {
        if sealed.is_empty() {
            return Ok(None);
        }
        if self.wanted.is_empty() {
            return Err(Tampered);
        }
        let number = self.wanted.start / SEGMENT;
        let start = number * SEGMENT;
        let end = self.len.min(start.saturating_add(SEGMENT));
        let missing = Envelope::sealed_len(end - start) as usize - self.segment.len();

        let taken = missing.min(sealed.len());
        self.segment.reserve_exact(missing);
        self.segment.extend_from_slice(&sealed[..taken]);
        sealed.advance(taken);
        if taken < missing {
            return Ok(None);
        }

        let mut segment = std::mem::take(&mut self.segment);
        let (nonce, text) = segment.split_first_chunk_mut().ok_or(Tampered)?;
        let covered = self.place.covering(number, end == self.len);
        let opened = self
            .cipher
            .open_in_place(Nonce::assume_unique_for_key(*nonce), covered, text);
        opened.map_err(|_| Tampered)?;

        let given = self.wanted.start..self.wanted.end.min(end);
        self.wanted.start = given.end;
        let in_segment = |offset: u64| NONCE_LEN + (offset - start) as usize;
        Ok(Some(
            Bytes::from(segment).slice(in_segment(given.start)..in_segment(given.end)),
        ))
    }

    /// For when the sealed bytes have ended.
    pub fn finish(&self) -> Result<(), Tampered> {
        if self.wanted.is_empty() { Ok(()) } else { Err(Tampered) }
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, RngExt, SeedableRng, rngs::ChaCha8Rng};

    use super::*;

    const PLACE: Place = Place {
        part: 2,
        began: Time(7),
    };

    fn seal(key: &DataKey, place: Place, clear: &[u8], frame: usize) -> Vec<u8> {
        let mut sealer = Sealer::new(key, place);
        let mut sealed = Vec::new();
        for mut frame in clear.chunks(frame) {
            while let Some(segment) = sealer.take(&mut frame) {
                sealed.extend_from_slice(segment);
            }
        }
        sealed.extend_from_slice(sealer.finish());
        sealed
    }

    /// What it gave, and whether it ended well.
    fn open(mut opener: Opener, sealed: &[u8], frame: usize) -> (Vec<u8>, Result<(), Tampered>) {
        let Range { start, end } = opener.sealed_range();
        let there = &sealed[sealed.len().min(start as usize)..sealed.len().min(end as usize)];
        let mut clear = Vec::new();
        let mut feed = || {
            for mut frame in there.chunks(frame).map(Bytes::copy_from_slice) {
                while let Some(bytes) = opener.take(&mut frame)? {
                    clear.extend_from_slice(&bytes);
                }
            }
            opener.finish()
        };
        let outcome = feed();
        (clear, outcome)
    }

    #[test]
    fn any_range_comes_back_however_the_bytes_arrive() {
        let mut random = ChaCha8Rng::seed_from_u64(1);
        let key = DataKey::random();
        for len in [0, 1, SEGMENT - 1, SEGMENT, SEGMENT + 1, 3 * SEGMENT, 3 * SEGMENT + 77] {
            let mut clear = vec![0; len as usize];
            random.fill_bytes(&mut clear);
            for frame in [1000, SEGMENT as usize, 1 << 20] {
                let sealed = seal(&key, PLACE, &clear, frame);
                assert_eq!(sealed.len() as u64, Envelope::sealed_len(len));

                let start = random.random_range(0..=len);
                let edge = SEGMENT.min(len);
                for wanted in [0..len, 0..edge, edge..len, start..random.random_range(start..=len)] {
                    let expected = clear[wanted.start as usize..wanted.end as usize].to_vec();
                    let opener = Opener::new(&key, PLACE, len, wanted);
                    assert!(open(opener, &sealed, frame) == (expected, Ok(())));
                }
            }
        }
    }

    #[test]
    fn a_segment_that_is_flipped_swapped_or_cut_is_an_error_and_never_wrong_bytes() {
        const STEP: usize = SEALED_SEGMENT as usize;
        let key = DataKey::random();
        let mut clear = vec![0; 3 * SEGMENT as usize];
        ChaCha8Rng::seed_from_u64(2).fill_bytes(&mut clear);
        let sealed = seal(&key, PLACE, &clear, 5000);
        let refuses = |sealed: &[u8], len: u64| {
            let (given, outcome) = open(Opener::new(&key, PLACE, len, 0..len), sealed, 5000);
            outcome == Err(Tampered) && clear.starts_with(&given)
        };
        let len = clear.len() as u64;
        assert!(!refuses(&sealed, len));

        for at in (0..sealed.len()).filter(|at| at % STEP < 14 || at % STEP > STEP - 18 || at % 9973 == 0) {
            let mut flipped = sealed.clone();
            flipped[at] ^= 1;
            assert!(refuses(&flipped, len), "flipped at {at}");
            assert!(refuses(&sealed[..at], len), "cut at {at}");
        }
        assert!(refuses(&sealed[..2 * STEP], 2 * SEGMENT), "cut, with a size to match");

        let mut swapped = sealed.clone();
        swapped[..2 * STEP].rotate_left(STEP);
        assert!(refuses(&swapped, len));

        let earlier_try = Place {
            began: Time(6),
            ..PLACE
        };
        let other_part = Place { part: 3, ..PLACE };
        for (key, place) in [(&key, earlier_try), (&key, other_part), (&DataKey::random(), PLACE)] {
            let mut mixed = sealed.clone();
            mixed[STEP..2 * STEP].copy_from_slice(&seal(key, place, &clear, 5000)[STEP..2 * STEP]);
            assert!(refuses(&mixed, len));
        }
    }

    #[test]
    fn a_part_that_is_sent_again_gets_other_nonces() {
        let key = DataKey::random();
        let tries = [(); 2].map(|()| seal(&key, PLACE, &[0; 2 * SEGMENT as usize], 5000));
        let segments = tries.iter().flat_map(|sealed| sealed.chunks(SEALED_SEGMENT as usize));
        let nonces = std::collections::BTreeSet::from_iter(segments.map(|segment| &segment[..NONCE_LEN]));
        assert_eq!(nonces.len(), 4);
    }
}
