//! The records that hold extents, and so keep stripes from being removed.

use super::{
    blob::{BlobPage, Extent},
    stored_object::{Body, StoredObject},
};
use crate::Found;

#[derive(Clone, Debug)]
pub enum Referrer {
    /// Each of its stripes has a [`Reference`](super::Reference) to it.
    Page(Found<BlobPage>),
    /// A [`NamePage`](super::NamePage) of its stripe has its key.
    Object(Box<Found<StoredObject>>),
}

impl Referrer {
    pub fn extents(&self) -> &[Extent] {
        match self {
            Self::Page(page) => &page.extents,
            Self::Object(object) => match &object.body {
                Body::Inline(extent) => std::slice::from_ref(extent),
                _ => &[],
            },
        }
    }
}
