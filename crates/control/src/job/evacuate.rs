//! Copies what can be read out of some stripes, and points the blobs' pages at the copies. Compaction and salvage
//! both do this.

use std::time::Duration;

use futures::{Stream, StreamExt, TryStreamExt, stream};
use reweave_catalog::{
    Batch, CatalogError, Found, Span,
    records::{BlobPage, Reference},
};
use reweave_datapath::{DataError, Mover, Sources};
use reweave_types::StripeId;

use super::{context::JobContext, model::JobKind, queue::Handle, resource::Resource, throttle::Charge};
use crate::{
    error::ControlError,
    state::{CachedStripe, Settling},
};

/// Stripes that are emptied together, so that the bytes of short ones share rows.
pub(super) const STRIPES_PER_ROUND: usize = 16;
const STEP_PAGES: usize = 1024;
const CALLS: usize = 32;
/// Sweeps in a row that may move nothing, because their pages were deleted or changed meanwhile.
const MAX_IDLE_SWEEPS: usize = 8;
const PAUSE: Duration = Duration::from_millis(200);

/// Why readable bytes stay where they were.
#[derive(Debug, thiserror::Error)]
pub(super) enum MoveError {
    /// No copy can be written, so other stripes would fare no better.
    #[error("{0}")]
    Unwritable(DataError),
    /// The rest has been moved.
    #[error("{0}")]
    Unread(DataError),
    #[error("their references keep changing, or name no page")]
    NoProgress,
}

pub(super) struct Evacuation<'a> {
    context: &'a JobContext,
    job: &'a Handle,
    mover: Mover,
    /// What the copies have taken on the disks.
    pub(super) stored_bytes: u64,
}

/// One run through the stripes' references.
#[derive(Default)]
struct Sweep {
    /// Some page had bytes to move.
    found: bool,
    moved: bool,
    error: Option<MoveError>,
}

/// Returns once the uploads that have bytes in these sealed stripes have said so.
pub(super) async fn wait_until_settled(settling: &Settling, stripes: &[CachedStripe]) -> Result<(), ControlError> {
    let newest = stripes.iter().map(|stripe| stripe.revision).max();
    while newest > settling.settled().await? {
        tokio::time::sleep(PAUSE).await;
    }
    Ok(())
}

impl<'a> Evacuation<'a> {
    pub(super) fn new(context: &'a JobContext, job: &'a Handle, mover: Mover) -> Self {
        Self {
            context,
            job,
            mover,
            stored_bytes: 0,
        }
    }

    /// Sweeps until no page has readable bytes in the stripes, or says why some stay. Blocks that are known to be lost
    /// are passed over, and are no error.
    pub(super) async fn run(&mut self, stripes: &[CachedStripe]) -> Result<Option<MoveError>, ControlError> {
        let health = self.context.monitor.health();
        let mut sources = Sources::default();
        for stripe in stripes {
            let map = self.context.findings.optimistic_map(&health, stripe);
            sources.add(stripe.key, &stripe.code, map.lost());
        }

        let mut idle_sweeps = 0;
        while idle_sweeps < MAX_IDLE_SWEEPS {
            let Sweep { found, moved, error } = self.sweep(&sources).await?;
            match error {
                Some(MoveError::Unwritable(_)) => return Ok(error),
                Some(_) if !moved => return Ok(error),
                None if !found => return Ok(None),
                _ if moved => idle_sweeps = 0,
                _ => idle_sweeps += 1,
            }
        }
        Ok(Some(MoveError::NoProgress))
    }

    /// The pages that have bytes in a stripe. `None` stands for one that has gone since it was listed.
    fn pages(&self, stripe: StripeId) -> impl Stream<Item = Result<Option<Found<BlobPage>>, CatalogError>> + use<'a> {
        let catalog = self.context.term.catalog();
        let references = catalog.scan::<Reference>(Span::under::<Reference>(&stripe));
        let read_page = move |reference: Result<Found<Reference>, CatalogError>| async move {
            let page = reference?.page();
            catalog.get::<BlobPage>(&page).await
        };
        references.map(read_page).buffered(CALLS)
    }

    /// Gathers the stripes' pages into steps, and moves each step as it fills.
    async fn sweep(&mut self, sources: &Sources) -> Result<Sweep, ControlError> {
        let mut sweep = Sweep::default();
        let mut step: Vec<Found<BlobPage>> = Vec::new();
        let mut step_bytes = 0;
        for stripe in sources.stripes() {
            let mut listed = Box::pin(self.pages(stripe).chunks(STEP_PAGES));
            while let Some(pages) = listed.next().await {
                for page in pages {
                    match page {
                        Ok(Some(page)) if !sources.has_readable(&page) => continue,
                        // A page with bytes in several of the stripes is listed for each.
                        Ok(Some(page)) if step.iter().all(|other| other.key != page.key) => {
                            step_bytes += page.by_stripe().get(&stripe).copied().unwrap_or(0);
                            step.push(page);
                        }
                        Ok(_) => {}
                        Err(error @ CatalogError::Unreadable(_)) => sweep.error = Some(MoveError::Unread(error.into())),
                        Err(error) => return Err(error.into()),
                    }
                    sweep.found = true;

                    if step.len() >= STEP_PAGES || step_bytes >= Mover::STEP_BYTES {
                        self.move_pages(&step, sources, &mut sweep).await?;
                        step.clear();
                        step_bytes = 0;
                    }
                    if matches!(sweep.error, Some(MoveError::Unwritable(_))) {
                        return Ok(sweep);
                    }
                }
            }
        }
        self.move_pages(&step, sources, &mut sweep).await?;
        Ok(sweep)
    }

    /// A page names only durable bytes at every moment, and no object's record is touched.
    async fn move_pages(
        &mut self,
        mut pages: &[Found<BlobPage>],
        sources: &Sources,
        sweep: &mut Sweep,
    ) -> Result<(), ControlError> {
        let throttle = &self.context.throttle;
        while !pages.is_empty() {
            if self.job.lock().spec.kind == JobKind::Compact {
                throttle.give_way_to_repair().await;
            }

            // 1. Copy the bytes to a new stripe, durably. A crash here leaves copies that nothing refers to, which are
            //    dead bytes for a later compaction.
            let copied = match self.mover.copy_readable(pages, sources).await {
                Ok(copied) => copied,
                Err(DataError::Catalog(error)) => return Err(error.into()),
                Err(error) => {
                    sweep.error = Some(MoveError::Unwritable(error));
                    break;
                }
            };
            pages = &pages[copied.pages..];
            if let Some(error) = copied.unread {
                sweep.error = Some(MoveError::Unread(error));
            }
            let copies = copied.copies;
            self.stored_bytes += copies.stored_bytes;

            // 2. Swap each page, and its references with it, in a commit of its own that fails if the page has changed
            //    or gone. A crash here leaves each page whole, old or new, and both stripes in place.
            sweep.moved |= self.swap_pages(copies.batches).await?;

            {
                let report = &mut self.job.lock().report;
                report.bytes += copies.bytes;
                report.read_bytes += copies.bytes;
                report.bytes_left = report.bytes_left.saturating_sub(copies.bytes);
            }
            // Everything passes through this process, and so over one link.
            let charge = Charge {
                link: Resource::Coordinator,
                bytes: copies.stored_bytes as f64,
            };
            throttle.admit(self.job, &[charge]).await;
        }
        Ok(())
    }

    /// True if any was swapped.
    async fn swap_pages(&self, batches: Vec<Batch>) -> Result<bool, ControlError> {
        let commits = stream::iter(batches).map(|batch| self.context.term.commit(batch));
        let revisions: Vec<_> = commits.buffer_unordered(CALLS).try_collect().await?;
        Ok(revisions.iter().any(Option::is_some))
    }
}
