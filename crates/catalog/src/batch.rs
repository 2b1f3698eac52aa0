//! A change to the catalogue: checks and writes that commit as one.

use crate::{
    CatalogError, Entry, Found, Record, Revision, Span,
    record::{encode_key, encode_value},
};

/// The most checks, and the most writes, in a batch. etcd allows 128.
pub const MAX_BATCH: usize = 120;
/// etcd allows 1.5 MiB for the whole request.
pub(crate) const MAX_BATCH_BYTES: usize = 1 << 20;
/// The checks, or the reads, that stores which wrap another may add to a call.
pub(crate) const FOR_WRAPPERS: usize = 4;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Check {
    /// The key was last written at this revision, or with `None` is absent.
    Is(Vec<u8>, Option<Revision>),
    Exists(Vec<u8>),
    Empty(Span),
}

impl Check {
    /// The keys that it is about.
    pub(crate) fn span(&self) -> Span {
        match self {
            Self::Is(key, _) | Self::Exists(key) => Span::key(key),
            Self::Empty(span) => span.clone(),
        }
    }
}

/// Writes that happen together if every check holds, and otherwise not at all.
#[derive(Clone, Debug, Default)]
pub struct Batch {
    pub checks: Vec<Check>,
    /// A key and its new value, or `None` to delete it. A key appears once.
    pub writes: Vec<(Vec<u8>, Option<Vec<u8>>)>,
}

impl Batch {
    pub fn put<R: Record>(mut self, key: &R::Key, record: &R) -> Self {
        let value = encode_value(record);
        self.writes.push((encode_key::<R>(key), Some(value)));
        self
    }

    pub fn delete<R: Record>(mut self, key: &R::Key) -> Self {
        self.writes.push((encode_key::<R>(key), None));
        self
    }

    /// Requires the record to have been last written at `revision`, or with `None` to be absent.
    pub fn expect<R: Record>(self, key: &R::Key, revision: Option<Revision>) -> Self {
        self.check(Check::Is(encode_key::<R>(key), revision))
    }

    pub fn unchanged<R: Record>(self, found: &Found<R>) -> Self {
        self.expect::<R>(&found.key, Some(found.revision))
    }

    pub fn exists<R: Record>(self, key: &R::Key) -> Self {
        self.check(Check::Exists(encode_key::<R>(key)))
    }

    pub fn check(mut self, check: Check) -> Self {
        self.checks.push(check);
        self
    }

    /// Writes a record that must not exist yet.
    pub fn create<R: Record>(self, key: &R::Key, record: &R) -> Self {
        self.expect::<R>(key, None).put(key, record)
    }

    pub fn replace<R: Record>(self, found: &Found<R>, record: &R) -> Self {
        self.unchanged(found).put(&found.key, record)
    }

    pub fn remove<R: Record>(self, found: &Found<R>) -> Self {
        self.unchanged(found).delete::<R>(&found.key)
    }

    pub fn and(mut self, other: Batch) -> Self {
        self.checks.extend(other.checks);
        self.writes.extend(other.writes);
        self
    }

    /// Whether it puts anything, which a full store refuses.
    pub fn has_puts(&self) -> bool {
        self.writes.iter().any(|(_, value)| value.is_some())
    }

    /// Whether every check holds, given a way to find the first entry of a span.
    pub(crate) fn holds<E>(&self, mut first: impl FnMut(&Span) -> Result<Option<Entry>, E>) -> Result<bool, E> {
        for check in &self.checks {
            let found = first(&check.span())?.map(|entry| entry.revision);
            let holds = match check {
                Check::Is(_, expected) => found == *expected,
                Check::Exists(_) => found.is_some(),
                Check::Empty(_) => found.is_none(),
            };
            if !holds {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Of its writes.
    pub(crate) fn bytes(&self) -> usize {
        let writes = self.writes.iter();
        writes
            .map(|(key, value)| key.len() + value.as_ref().map_or(0, Vec::len))
            .sum()
    }

    /// Holds every backend to the limits of the strictest, so that what works on one works on all.
    pub(crate) fn validate(&self) -> Result<(), CatalogError> {
        let bytes = self.bytes();
        let writes = self.writes.len();
        if self.checks.len() > MAX_BATCH + FOR_WRAPPERS || writes > MAX_BATCH || bytes > MAX_BATCH_BYTES {
            let why = format!("a batch of {writes} writes and {bytes} bytes is too large");
            return Err(CatalogError::Refused(why));
        }

        for (at, (key, _)) in self.writes.iter().enumerate() {
            if self.writes[..at].iter().any(|(earlier, _)| earlier == key) {
                return Err(CatalogError::Refused("a batch writes one key twice".into()));
            }
        }
        Ok(())
    }
}
