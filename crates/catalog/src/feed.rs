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
