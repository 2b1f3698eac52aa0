//! An open stripe's record, which its writer lengthens and at last seals.

use std::{collections::VecDeque, ops::Deref};

use reweave_catalog::{Batch, Catalog, CatalogError, Found, Group, GroupCommit, records::Stripe};
use reweave_types::StripeId;

use super::{
    backlog::Placed,
    naming::{Naming, OpenPage},
    sent::SentRow,
    slots::Slot,
    stripe::Failure,
};

pub(super) struct OpenRecord {
    catalog: Catalog,
    /// As it was last committed.
    stripe: Found<Stripe>,
    names: OpenPage,
    _slot: Slot,
}

impl Deref for OpenRecord {
    type Target = Stripe;

    fn deref(&self) -> &Stripe {
        &self.stripe
    }
}

impl OpenRecord {
    pub(super) fn new(catalog: Catalog, stripe: Found<Stripe>, slot: Slot) -> Self {
        Self {
            catalog,
            stripe,
            names: OpenPage::default(),
            _slot: slot,
        }
    }

    pub(super) fn id(&self) -> StripeId {
        self.stripe.key
    }

    /// Commits the first `count` rows together with their small objects, and then acknowledges and removes them.
    pub(super) async fn commit_rows(&mut self, rows: &mut VecDeque<SentRow>, count: usize) -> Result<(), Failure> {
        // The digests grow with the length, so they always cover just the committed blocks (invariant 2).
        let mut longer = self.stripe.record.clone();
        for row in rows.iter().take(count) {
            longer.blocks += u32::from(row.height);
            for (chunk, digest) in longer.chunks.iter_mut().zip(&row.digests) {
                chunk.digest = chunk.digest.wrapping_add(digest.0);
            }
        }

        // Any change to the record by someone else fails this swap (invariant 4), which is how the coordinator ends
        // the appends. If only the reply is lost, the pieces are sent again to a new stripe, and are dead in this one.
        let id = self.id();
        let lengthening = Batch::default().replace(&self.stripe, &longer);
        let riders = rows.iter().take(count).flat_map(|row| row.riders(id));
        let (group, are_seated) = self.names.group(id, lengthening, riders.collect());
        let committed = self.commit(group).await;
        if let Err(error) = &committed {
            fail_seated(rows.iter_mut().take(count), &are_seated, error);
        }
        let GroupCommit { revision, rides } = committed?.ok_or(Failure::Sealed)?;
        self.stripe.revision = revision;
        self.stripe.record = longer;

        let mut rides = rides.into_iter();
        let pieces = rows
            .drain(..count)
            .flat_map(|row| row.extents(id).into_iter().zip(row.pieces));
        for ((extent, piece), is_seated) in pieces.zip(are_seated) {
            let ride = if is_seated { rides.next() } else { None };
            let naming = Naming::new(ride, revision);
            let _ = piece.reply.send(Ok(Placed { extent, naming }));
        }
        Ok(())
    }

    async fn commit(&self, group: Group) -> Result<Option<GroupCommit>, CatalogError> {
        if !group.riders.is_empty() {
            return self.catalog.commit_group(group).await;
        }
        let revision = self.catalog.commit(group.lead).await?;
        let rides = Vec::new();
        Ok(revision.map(|revision| GroupCommit { revision, rides }))
    }

    /// Seals the stripe at its committed length. No acknowledged byte depends on this.
    pub(super) async fn seal(self) {
        let sealed = Stripe {
            writer: None,
            ..self.stripe.record.clone()
        };
        // If this fails, someone else sealed it or the coordinator will, once a later stripe has the same slot.
        let batch = Batch::default().replace(&self.stripe, &sealed);
        let _ = self.catalog.commit(batch).await;
    }
}

/// An object whose commit may have happened is not tried again: a second commit could undo a later write of its key.
fn fail_seated<'a>(rows: impl Iterator<Item = &'a mut SentRow>, are_seated: &[bool], error: &CatalogError) {
    let mut are_seated = are_seated.iter();
    for row in rows {
        for piece in row.pieces.extract_if(.., |_| are_seated.next() == Some(&true)) {
            let _ = piece.reply.send(Err(error.clone().into()));
        }
    }
}
