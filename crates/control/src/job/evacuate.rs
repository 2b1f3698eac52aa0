//! Copies what can be read out of some stripes, and points the blobs' pages at the copies.
//!
//! The copies are durable before any page names them, and a page is swapped only if it has not changed. So a crash
//! leaves each page whole, old or new, and at worst some copies that nothing refers to.

use std::time::Duration;

use futures::{Stream, StreamExt, TryStreamExt, stream};
use reweave_catalog::{
    CatalogError, Found, Span,
    records::{BlobPage, Reference},
};
use reweave_datapath::{DataError, Mover, Sources};
use reweave_types::StripeId;

use super::{JobKind, board::Handle, schedule::Resource};
use crate::{Control, ControlError, ledger::Known};

/// Stripes that are emptied together, so that the bytes of short ones share rows.
pub(super) const ROUND: usize = 16;
const STEP_PAGES: usize = 1024;
const CALLS: usize = 32;
/// Sweeps in a row that may move nothing, because their pages were deleted or changed meanwhile.
const MAX_IDLE_SWEEPS: usize = 8;
const PAUSE: Duration = Duration::from_millis(200);

/// Why readable bytes stay where they were.
#[derive(Debug, thiserror::Error)]
pub(super) enum Setback {
    /// No copy can be written, so other stripes would fare no better.
    #[error("{0}")]
    Unwritable(DataError),
    /// The rest has been moved.
    #[error("{0}")]
    Unread(DataError),
    #[error("their references keep changing, or name no page")]
    Restless,
}

pub(super) struct Evacuation<'a> {
    control: &'a Control,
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
    setback: Option<Setback>,
}

/// Returns once the uploads that have bytes in these sealed stripes have said so.
pub(super) async fn wait_until_settled(control: &Control, stripes: &[Known]) -> Result<(), ControlError> {
    let newest = stripes.iter().map(|stripe| stripe.revision).max();
    while newest > control.settled().await? {
        tokio::time::sleep(PAUSE).await;
    }
    Ok(())
}

impl<'a> Evacuation<'a> {
    pub(super) fn new(control: &'a Control, job: &'a Handle, mover: Mover) -> Self {
        Self {
            control,
            job,
            mover,
            stored_bytes: 0,
        }
    }

    /// Blocks that are known to be lost are passed over, and are no setback.
    pub(super) async fn run(&mut self, stripes: &[Known]) -> Result<Option<Setback>, ControlError> {
        let health = self.control.health();
        let mut sources = Sources::default();
        for stripe in stripes {
            sources.add(
                stripe.key,
                &stripe.code,
                self.control.findings.hopeful_map(&health, stripe).lost(),
            );
        }
        let mut idle = 0;
        while idle < MAX_IDLE_SWEEPS {
            let Sweep { found, moved, setback } = self.sweep(&sources).await?;
            match setback {
                Some(Setback::Unwritable(_)) => return Ok(setback),
                Some(_) if !moved => return Ok(setback),
                None if !found => return Ok(None),
                _ => idle = if moved { 0 } else { idle + 1 },
            }
        }
        Ok(Some(Setback::Restless))
    }

    /// The pages that have bytes in a stripe. `None` stands for one that has gone since it was listed.
    fn pages(&self, stripe: StripeId) -> impl Stream<Item = Result<Option<Found<BlobPage>>, CatalogError>> + use<'a> {
        let catalog = self.control.catalog();
        let references = catalog.scan::<Reference>(Span::under::<Reference>(&stripe));
        let page = move |reference: Result<Found<Reference>, CatalogError>| async move {
            let (_, blob, end) = reference?.key;
            catalog.get::<BlobPage>(&(blob, end)).await
        };
        references.map(page).buffered(CALLS)
    }

    async fn sweep(&mut self, sources: &Sources) -> Result<Sweep, ControlError> {
        let mut sweep = Sweep::default();
        let mut step: Vec<Found<BlobPage>> = Vec::new();
        let mut step_bytes = 0;
        for stripe in sources.stripes() {
            let mut pages = Box::pin(self.pages(stripe).chunks(STEP_PAGES));
            while let Some(pages) = pages.next().await {
                for page in pages {
                    match page {
                        Ok(Some(page)) if !sources.has_readable(&page) => continue,
                        Ok(Some(page)) if step.iter().all(|other| other.key != page.key) => {
                            step_bytes += page.by_stripe().get(&stripe).copied().unwrap_or(0);
                            step.push(page);
                        }
                        Ok(_) => {}
                        Err(error @ CatalogError::Unreadable(_)) => sweep.setback = Some(Setback::Unread(error.into())),
                        Err(error) => return Err(error.into()),
                    }
                    sweep.found = true;
                    if step.len() >= STEP_PAGES || step_bytes >= Mover::STEP_BYTES {
                        step_bytes = 0;
                        self.move_pages(std::mem::take(&mut step), sources, &mut sweep).await?;
                    }
                    if matches!(sweep.setback, Some(Setback::Unwritable(_))) {
                        return Ok(sweep);
                    }
                }
            }
        }
        self.move_pages(step, sources, &mut sweep).await?;
        Ok(sweep)
    }

    async fn move_pages(
        &mut self,
        pages: Vec<Found<BlobPage>>,
        sources: &Sources,
        sweep: &mut Sweep,
    ) -> Result<(), ControlError> {
        let control = self.control;
        let mut rest = &pages[..];
        while !rest.is_empty() {
            if self.job.lock().spec.kind == JobKind::Compact {
                control.give_way_to_repair().await;
            }
            let step = match self.mover.copy_readable(rest, sources).await {
                Ok(step) => step,
                Err(DataError::Catalog(error)) => return Err(error.into()),
                Err(error) => {
                    sweep.setback = Some(Setback::Unwritable(error));
                    break;
                }
            };
            rest = &rest[step.pages..];
            sweep.setback = step.unread.map(Setback::Unread).or(sweep.setback.take());
            let copies = step.copies;
            self.stored_bytes += copies.stored_bytes;
            let commits = stream::iter(copies.batches).map(|batch| control.ledger.commit(batch));
            let commits: Vec<_> = commits.buffer_unordered(CALLS).try_collect().await?;
            sweep.moved |= commits.iter().any(Option::is_some);
            {
                let report = &mut self.job.lock().report;
                report.bytes += copies.bytes;
                report.read_bytes += copies.bytes;
                report.bytes_left = report.bytes_left.saturating_sub(copies.bytes);
            }
            // Everything passes through this process, and so over one link.
            control
                .throttle(self.job, &[(Resource::Coordinator, copies.stored_bytes as f64)])
                .await;
        }
        Ok(())
    }
}
