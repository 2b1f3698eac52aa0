//! Gets all the cells of an extent by one plan, where that costs less than a plan for each.
//!
//! It tries once. After a fault the cells are read one by one, which gets around it.

use std::{ops::Range, sync::Arc, time::Duration};

use parking_lot::Mutex;
use reweave_catalog::records::Stripe;
use reweave_codes::{ChunkSet, Symbol};
use reweave_planner::Step;
use reweave_types::StripeId;
use reweave_volume::BLOCK;
use tokio::time::Instant;

use super::{attempt::Attempt, cell::CellReader, extent::CellBlocks};
use crate::{directory::RECENT, error::DataError, members::Members, peer::Fault, plan::PlacedStripe};

/// Such plans use chunks that the reads could do without. So after a fault that nothing else will keep them away from,
/// such as a disk that fails every call, there are none for this long.
const PAUSE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct RowReader {
    paused_until: Mutex<Option<Instant>>,
}

impl RowReader {
    /// The verified blocks of each of `cells`, or `None` if they are to be read one by one. It may renew `record`.
    pub(super) async fn read(
        &self,
        reader: &CellReader,
        id: StripeId,
        record: &mut Arc<Stripe>,
        cells: &[CellBlocks],
        attempt: &Attempt,
    ) -> Result<Option<Vec<Vec<u8>>>, DataError> {
        // The read has a share of the budget only for the blocks that it wants.
        let span = span(cells);
        let wanted_blocks: usize = cells.iter().map(|cell| cell.blocks.len()).sum();
        if span.len() * cells.len() > 2 * wanted_blocks || *self.paused_until.lock() > Some(Instant::now()) {
            return Ok(None);
        }

        let members = reader.directory.get(RECENT).await?;
        let want: Vec<Symbol> = cells.iter().map(|cell| cell.symbol(&record.code)).collect();
        let is_to_be_decoded = |symbol: &Symbol| {
            let chunk = &record.chunks[symbol.chunk];
            reader.looks_lost(&members, chunk) || attempt.avoids(&members, chunk.volume)
        };
        if members.topology.zones().len() < 2 && !want.iter().any(is_to_be_decoded) {
            return Ok(None);
        }

        let Some(step) = plan(reader, &members, record, cells, attempt) else {
            return Ok(None);
        };
        let stripe = PlacedStripe::new(&members, id, record);
        let fault = match reader
            .root
            .run(stripe, &step, &want, span.clone(), &attempt.waits)
            .await
        {
            Ok(bytes) => return Ok(Some(cut(&bytes, &span, cells))),
            Err(fault) => fault,
        };

        if matches!(fault, Fault::Unreachable { .. }) {
            reader.root.peers.suspect_if_silent(&fault);
        } else if fault.damaged().is_none() {
            *self.paused_until.lock() = Some(Instant::now() + PAUSE);
        } else if let Ok(renewed) = reader.stripes.load(id).await {
            // Reading the cells one by one might not touch that file.
            reader.report_new_damage(id, &renewed, &fault).await;
            *record = renewed;
        }
        Ok(None)
    }
}

/// The blocks that cover those of all the cells.
fn span(cells: &[CellBlocks]) -> Range<u32> {
    let start = cells.iter().map(|cell| cell.blocks.start).min();
    let end = cells.iter().map(|cell| cell.blocks.end).max();
    start.unwrap_or(0)..end.unwrap_or(0)
}

/// It uses slow chunks only if it cannot do without them.
fn plan(
    reader: &CellReader,
    members: &Members,
    record: &Stripe,
    cells: &[CellBlocks],
    attempt: &Attempt,
) -> Option<Step> {
    let sized = |cell: &CellBlocks| (cell.symbol(&record.code), cell.blocks.len());
    let sized: Vec<_> = cells.iter().map(sized).collect();
    let wanted: ChunkSet = sized.iter().map(|(symbol, _)| symbol.chunk).collect();

    let mut view = members.view(record, |index, _| !reader.looks_lost(members, &record.chunks[index]));
    if let Some(prompt) = reader.prompt_chunks(members, record, wanted, attempt) {
        view.readable = prompt;
    }
    reader.root.planner(members, &view).at_once(&sized, span(cells).len())
}

/// `bytes` has the blocks `span` of one cell after another.
fn cut(bytes: &[u8], span: &Range<u32>, cells: &[CellBlocks]) -> Vec<Vec<u8>> {
    let offset = |block: u32| (block - span.start) as usize * BLOCK;
    let wanted =
        |(whole, cell): (&[u8], &CellBlocks)| whole[offset(cell.blocks.start)..offset(cell.blocks.end)].to_vec();
    bytes.chunks(span.len() * BLOCK).zip(cells).map(wanted).collect()
}
