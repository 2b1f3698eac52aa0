use async_trait::async_trait;

use crate::Span;

/// The most checks, and the most writes, in a batch. etcd allows 128.
pub const MAX_BATCH: usize = 120;
pub(crate) const DUMP_PAGE: usize = 2000;
/// etcd allows 1.5 MiB for the whole request.
const MAX_BATCH_BYTES: usize = 1 << 20;

/// Counts a store's commits. Only its order has meaning.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Revision(pub u64);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub key: Vec<u8>,
    pub value: Vec<u8>,
    /// When the key was last written.
    pub revision: Revision,
}

#[derive(Clone, Debug)]
pub enum Check {
    /// The key was last written at this revision, or with `None` is absent.
    Is(Vec<u8>, Option<Revision>),
    Exists(Vec<u8>),
    Empty(Span),
}

/// Writes that happen together if every check holds, and otherwise not at all.
#[derive(Clone, Debug, Default)]
pub struct Batch {
    pub checks: Vec<Check>,
    /// A key and its new value, or `None` to delete it. A key appears once.
    pub writes: Vec<(Vec<u8>, Option<Vec<u8>>)>,
}

impl Batch {
    /// Holds every backend to the limits of the strictest, so that what works on one works on all.
    pub(crate) fn validate(&self) -> Result<(), CatalogError> {
        let bytes: usize = self
            .writes
            .iter()
            .map(|(key, value)| key.len() + value.as_ref().map_or(0, Vec::len))
            .sum();
        if self.checks.len().max(self.writes.len()) > MAX_BATCH || bytes > MAX_BATCH_BYTES {
            return Err(CatalogError::Refused(format!(
                "a batch of {} writes and {bytes} bytes is too large",
                self.writes.len()
            )));
        }
        if (1..self.writes.len()).any(|at| self.writes[..at].iter().any(|(key, _)| *key == self.writes[at].0)) {
            return Err(CatalogError::Refused("a batch writes one key twice".into()));
        }
        Ok(())
    }
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum CatalogError {
    /// Try again. A commit that fails like this may have happened all the same.
    #[error("the catalogue is unavailable: {0}")]
    Unavailable(String),
    /// Nothing changed, and trying again will not help.
    #[error("the catalogue refused: {0}")]
    Refused(String),
    #[error("a catalogue record cannot be read: {0}")]
    Unreadable(String),
}

/// An ordered map in which every read sees every commit that finished before it began.
#[async_trait]
pub trait Store: Send + Sync + 'static {
    async fn get(&self, key: &[u8]) -> Result<Option<Entry>, CatalogError>;

    /// The first `limit` entries of `span`, in the order of their keys' bytes. Fewer means that there are no more.
    async fn range(&self, span: &Span, limit: usize) -> Result<Vec<Entry>, CatalogError>;

    /// The revision of the commit, which is durable, or `None` if a check failed.
    async fn commit(&self, batch: Batch) -> Result<Option<Revision>, CatalogError>;

    /// No key has been written later than this.
    async fn revision(&self) -> Result<Revision, CatalogError>;

    /// Sends every entry, in pages, as they all were at one moment. It stops early if nobody listens.
    async fn dump(&self, pages: tokio::sync::mpsc::Sender<Vec<Entry>>) -> Result<(), CatalogError>;
}
