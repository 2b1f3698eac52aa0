//! Who a request has proved to be.

use std::sync::Arc;

use reweave_catalog::{
    Found,
    records::{Right, StoredBucket, StoredKey},
};
use reweave_policy::Identity;

use super::session::Session;

#[derive(Clone)]
pub(crate) enum Caller {
    Anonymous,
    Root,
    Key(Arc<Found<StoredKey>>),
    Role(Arc<Found<StoredKey>>, Arc<Session>),
}

impl Caller {
    pub(crate) fn key(&self) -> Option<&Found<StoredKey>> {
        match self {
            Self::Key(key) | Self::Role(key, _) => Some(key),
            Self::Anonymous | Self::Root => None,
        }
    }

    pub(crate) fn session(&self) -> Option<&Session> {
        match self {
            Self::Role(_, session) => Some(session),
            _ => None,
        }
    }

    /// What it has been granted, whatever policies say.
    pub(crate) fn right(&self, bucket: &Found<StoredBucket>) -> Option<Right> {
        match self {
            Self::Root => Some(Right::Owner),
            _ => self.key()?.right(&bucket.key, bucket),
        }
    }

    pub(crate) fn identity(&self) -> Identity<'_> {
        match self {
            Self::Anonymous => Identity::Anonymous,
            Self::Root => Identity::Root,
            Self::Key(key) => Identity::Key {
                name: key.principal(),
                id: key.first_id(),
            },
            Self::Role(key, _) => Identity::Role {
                name: key.principal(),
                id: key.first_id(),
            },
        }
    }
}
