//! A store's commits, in order.

use futures::stream::BoxStream;

use crate::{CatalogError, Revision};

/// The commits of a store from some revision on. Applied in order to the store as it then was, they give each of its
/// later states.
pub struct Feed {
    /// Reads see every commit up to this one, and the feed has all the others.
    pub after: Revision,
    /// It waits for the next commit, and ends after its first error. It never outlives the connection on which it
    /// began, so it cannot run on into the history of a server that has lost commits.
    pub commits: BoxStream<'static, Result<Commit, CatalogError>>,
}

/// A commit that changed something. Revisions rise, but not always by one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Commit {
    pub revision: Revision,
    /// In the order of their keys. The delete of an absent key is no change.
    pub changes: Vec<Change>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    pub key: Vec<u8>,
    /// `None` if it was deleted.
    pub value: Option<Vec<u8>>,
    /// `None` if it was absent.
    pub replaced: Option<Vec<u8>>,
}

impl Commit {
    /// What a batch's writes amount to, if anything.
    pub(crate) fn of(revision: Revision, mut changes: Vec<Change>) -> Option<Self> {
        changes.retain(|change| change.value.is_some() || change.replaced.is_some());
        changes.sort_unstable_by(|a, b| a.key.cmp(&b.key));
        (!changes.is_empty()).then_some(Self { revision, changes })
    }
}

/// How a feed ends when its next commit has been forgotten.
pub(crate) fn fell_behind() -> CatalogError {
    CatalogError::Unavailable("its feed has forgotten commits that were not yet read".into())
}
