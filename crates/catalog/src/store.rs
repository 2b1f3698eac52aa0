//! What a backend must offer. `tests/contract` holds each one to it.

use std::any::Any;

use async_trait::async_trait;

use crate::{Batch, CatalogError, Entry, Feed, Group, GroupCommit, Read, Revision, Rollup, Room, Span, read, rollup};

/// Entries in each page of a dump.
pub(crate) const DUMP_PAGE: usize = 2000;

/// An ordered map in which every read sees every commit that finished before it began.
#[async_trait]
pub trait Store: Any + Send + Sync {
    async fn get(&self, key: &[u8]) -> Result<Option<Entry>, CatalogError>;

    /// The first `limit` entries of `span`, in the order of their keys' bytes. Fewer means that there are no more.
    async fn range(&self, span: &Span, limit: usize) -> Result<Vec<Entry>, CatalogError>;

    /// The revision of the commit, which is durable, or `None` if a check failed.
    async fn commit(&self, batch: Batch) -> Result<Option<Revision>, CatalogError>;

    /// No key has been written later than this.
    async fn revision(&self) -> Result<Revision, CatalogError>;

    /// Sends every entry, in pages, as they all were at one moment. It stops early if nobody listens.
    async fn dump(&self, pages: tokio::sync::mpsc::Sender<Vec<Entry>>) -> Result<(), CatalogError>;

    /// Answers each of up to [`MAX_BATCH`](crate::MAX_BATCH) reads, none from an earlier moment than those before it.
    /// The backends here make one call of them, which sees one moment.
    async fn read(&self, reads: &[Read]) -> Result<Vec<Vec<Entry>>, CatalogError> {
        read::one_by_one(self, reads).await
    }

    /// Like [`Store::range`], but of the keys that belong together it gives only the first.
    async fn skim(&self, span: &Span, rollup: &Rollup, limit: usize) -> Result<Vec<Entry>, CatalogError> {
        rollup::skim_by_ranges(self, span, rollup, limit).await
    }

    /// One durable commit, or `None` if a check of the lead failed.
    async fn commit_group(&self, group: Group) -> Result<Option<GroupCommit>, CatalogError> {
        group.commit_as_batch(self).await
    }

    /// How much more it can take. This may cost several calls.
    async fn room(&self) -> Result<Room, CatalogError> {
        Ok(Room::Plenty)
    }

    /// Whether it can be followed. A cluster on a store that cannot has no archive.
    fn has_feed(&self) -> bool {
        false
    }

    /// The commits after the given revision, or else from now on. `None` if some of those have been forgotten, or if
    /// the store has not reached that revision.
    async fn follow(&self, _after: Option<Revision>) -> Result<Option<Feed>, CatalogError> {
        Err(CatalogError::Refused("this store has no feed of its changes".into()))
    }
}
