//! A gateway's one reader, which all its downloads share. It reads an extent at a time.

use std::{collections::BTreeSet, sync::Arc};

use futures::future::{OptionFuture, join, try_join_all};
use reweave_catalog::{
    Catalog, Read,
    records::{Extent, Stripe},
};

use super::{
    attempt::Attempt,
    cell::CellReader,
    extent::{self, ExtentBytes},
    hedge,
    row::RowReader,
};
use crate::{
    budget::{Budget, Buffer},
    directory::{Directory, RECENT},
    error::DataError,
    peer::{Cause, Peers},
};

const BUDGET_BYTES: usize = 128 << 20;

pub(crate) struct Reader {
    pub(super) catalog: Catalog,
    pub(super) budget: Budget,
    cells: CellReader,
    rows: RowReader,
}

impl Reader {
    pub(crate) fn new(name: &str, cause: Cause, catalog: Catalog, directory: Arc<Directory>, peers: Peers) -> Self {
        Self {
            cells: CellReader::new(name, cause, catalog.clone(), directory, peers),
            rows: RowReader::default(),
            catalog,
            budget: Budget::new(BUDGET_BYTES),
        }
    }

    /// The extent's bytes in one buffer, which the budget pays for.
    pub(crate) async fn copy_extent(self: Arc<Self>, extent: Extent) -> Result<Buffer, DataError> {
        let len = extent.len as usize;
        let mut buffer = self.budget.buffer(len).await?;
        self.read(extent).await?.drain_into(&mut buffer.bytes, len);
        Ok(buffer)
    }

    /// Fails if some of the bytes are known to be lost. It reads only those in stripes that look past repair.
    pub(crate) async fn check_not_lost(&self, extents: &[Extent], on_read: impl Fn()) -> Result<(), DataError> {
        let stripes = BTreeSet::from_iter(extents.iter().map(|extent| extent.stripe));
        let reads = Vec::from_iter(stripes.iter().map(Read::record::<Stripe>));
        let mut answers = self.catalog.read(&reads).await?;
        for id in stripes {
            // One that is gone has just been compacted, which the caller's commit finds out.
            let Some(stripe) = answers.record::<Stripe>()? else {
                continue;
            };
            if !self.cells.looks_past_repair(&stripe).await? {
                continue;
            }
            on_read();
            for &extent in extents.iter().filter(|extent| extent.stripe == id) {
                let _share = self.budget.wait_for(extent.len as usize).await?;
                self.read(extent).await?;
            }
        }
        Ok(())
    }

    /// Fetches all the extent's cells at once. The caller holds a share of the budget for them.
    pub(super) async fn read(&self, extent: Extent) -> Result<ExtentBytes, DataError> {
        let cached = self.cells.stripes.cached(extent.stripe);
        let Some(stripe) = cached.filter(|stripe| extent::lies_in(extent, stripe)) else {
            let stripe = self.cells.stripes.load(extent.stripe).await?;
            return self.fetch(extent, stripe).await;
        };

        let members = self.cells.directory.get(RECENT).await?;
        let looks_lost = |index: usize| self.cells.looks_lost(&members, &stripe.chunks[index]);
        let will_decode = extent::chunks(extent, &stripe.code).iter().any(looks_lost);

        // Decoding round a lost chunk meets no failure, so only the catalogue can tell later reads that it is rebuilt.
        let renew = OptionFuture::from(will_decode.then(|| self.cells.stripes.load(extent.stripe)));
        let (bytes, _) = join(self.fetch(extent, stripe), renew).await;
        bytes
    }

    async fn fetch(&self, extent: Extent, stripe: Arc<Stripe>) -> Result<ExtentBytes, DataError> {
        if !extent::lies_in(extent, &stripe) {
            return Err(DataError::Unreadable(extent.stripe, "an extent lies outside it".into()));
        }

        let start = |attempt| self.attempt(extent, stripe.clone(), attempt);
        let cells = hedge::read(&self.cells, &stripe, extent, start).await?;
        Ok(ExtentBytes::new(extent, cells))
    }

    async fn attempt(
        &self,
        extent: Extent,
        mut stripe: Arc<Stripe>,
        attempt: Attempt,
    ) -> Result<Vec<Vec<u8>>, DataError> {
        let id = extent.stripe;
        let cells: Vec<_> = extent::cells(extent).collect();
        if let Some(bytes) = self.rows.read(&self.cells, id, &mut stripe, &cells, &attempt).await? {
            return Ok(bytes);
        }
        let read = |cell| self.cells.read(id, stripe.clone(), cell, &attempt);
        try_join_all(cells.into_iter().map(read)).await
    }
}
