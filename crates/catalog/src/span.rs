//! Ranges of keys.

use crate::{Entry, Key, Record, key::encode_text, record::encode_key};

/// The least bytes that sort after everything that starts with `prefix`. A table's byte is never 0xff.
pub(crate) fn past(mut prefix: Vec<u8>) -> Vec<u8> {
    while prefix.pop_if(|last| *last == 0xff).is_some() {}
    if let Some(last) = prefix.last_mut() {
        *last += 1;
    }
    prefix
}

/// The keys from `start` up to, but not including, `end`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Span {
    pub start: Vec<u8>,
    pub end: Vec<u8>,
    /// The span is known to hold few keys, so a backend need not guard against walking all of them.
    pub narrow: bool,
}

impl Span {
    fn prefix(start: Vec<u8>) -> Self {
        Self {
            end: past(start.clone()),
            start,
            narrow: false,
        }
    }

    /// Just this key.
    pub(crate) fn key(key: &[u8]) -> Self {
        Self {
            start: key.to_vec(),
            end: [key, &[0]].concat(),
            narrow: true,
        }
    }

    /// The one key that it can hold, if it is that narrow.
    pub(crate) fn only_key(&self) -> Option<&[u8]> {
        (self.end.strip_suffix(&[0]) == Some(&self.start)).then_some(&self.start)
    }

    /// Every key of every table.
    pub fn everything() -> Self {
        Self {
            start: Vec::new(),
            end: vec![0xff],
            narrow: false,
        }
    }

    pub fn all<R: Record>() -> Self {
        Self::under::<R>(&())
    }

    /// The records whose keys start with the parts `first`.
    pub fn under<R: Record>(first: &impl Key) -> Self {
        Self::prefix(encode_key::<R>(first))
    }

    /// The records whose keys are `first` and then a text that starts with `text`.
    pub fn text<R: Record>(first: &impl Key, text: &str) -> Self {
        let mut start = encode_key::<R>(first);
        encode_text(text, &mut start);
        Self::prefix(start)
    }

    /// Only the keys that sort after all of `other`.
    pub fn beyond(self, other: Span) -> Self {
        Self {
            start: self.start.max(other.end),
            ..self
        }
    }

    /// Only the keys after those that start with `key`.
    pub fn after<R: Record>(self, key: &impl Key) -> Self {
        self.beyond(Self::under::<R>(key))
    }

    /// Only `key` and the keys after it.
    pub fn from<R: Record>(self, key: &impl Key) -> Self {
        Self {
            start: self.start.max(encode_key::<R>(key)),
            ..self
        }
    }

    pub fn narrow(self) -> Self {
        Self { narrow: true, ..self }
    }

    /// Only the keys after the entry's, which is where the next page starts.
    pub fn past(self, entry: &Entry) -> Self {
        Self {
            start: self.start.max(entry.next_key()),
            ..self
        }
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        &self.start[..] <= key && key < &self.end[..]
    }

    pub fn is_empty(&self) -> bool {
        self.start >= self.end
    }
}
