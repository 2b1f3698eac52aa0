//! The commits that point records at their copies. Each requires its record to be as it was.

use std::collections::BTreeMap;

use reweave_catalog::{
    Batch, Found, Group, Rider, Seats,
    records::{BlobPage, Body, Extent, NamePage, Referrer, StoredObject},
};
use reweave_types::{BlobId, StripeId};

#[derive(Default)]
pub(super) struct Swaps {
    pub(super) batches: Vec<Batch>,
    /// Small objects, by their new stripes.
    riders: BTreeMap<StripeId, Vec<Rider>>,
}

impl Swaps {
    pub(super) fn add(&mut self, referrer: &Referrer, extents: Vec<Extent>) {
        match (referrer, &extents[..]) {
            (Referrer::Page(page), _) => self.batches.push(BlobPage::replace(page, &extents)),
            (Referrer::Object(object), &[extent]) => {
                let rider = Rider::new(with_body(object, Body::Inline(extent)));
                self.riders.entry(extent.stripe).or_default().push(rider);
            }
            // Rows are smaller now, or some of its bytes are lost.
            (Referrer::Object(object), _) => {
                let blob = BlobId::random();
                let pages = BlobPage::link_all(blob, object.stored_size(), &extents);
                self.batches.push(with_body(object, Body::Blob(blob)).and(pages));
            }
        }
    }

    /// Each has one page of names for its objects.
    pub(super) fn take_groups(&mut self) -> Vec<Group> {
        let mut groups = Vec::new();
        for (stripe, mut waiting) in std::mem::take(&mut self.riders) {
            while !waiting.is_empty() {
                let mut seats = Seats::default();
                let seated = waiting.iter().take_while(|rider| seats.take(rider)).count();
                let riders: Vec<Rider> = waiting.drain(..seated.max(1)).collect();
                let lead = NamePage::link(stripe, riders.iter().map(|rider| &rider.key[..]));
                groups.push(Group { lead, riders });
            }
        }
        groups
    }
}

fn with_body(object: &Found<StoredObject>, body: Body) -> Batch {
    let mut moved = object.record.clone();
    moved.body = body;
    Batch::default().replace(object, &moved)
}
