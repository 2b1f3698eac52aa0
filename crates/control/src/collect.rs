//! Removes the records of blobs that nothing names any more. Every step can be repeated after a crash.

use std::time::Duration;

use futures::TryStreamExt;
use reweave_catalog::{
    Batch, Found, Span,
    records::{BlobPage, Garbage, Manifest, Part, Unclaimed},
};
use reweave_types::BlobId;

use crate::{Control, ControlError, reap::Ages};

pub(crate) const EVERY: Duration = Duration::from_secs(60);
/// An upload that records no page for this long has died with its gateway.
const ABANDONED_AFTER: Duration = Duration::from_secs(6 * 3600);

pub(crate) async fn garbage(control: &Control) -> Result<(), ControlError> {
    let Some(old) = control.ages.older_than(control.catalog(), control.policy().delete_grace).await? else {
        return Ok(());
    };
    let due = control
        .catalog()
        .scan::<Garbage>(Span::all::<Garbage>())
        .try_filter(|found| std::future::ready(found.revision <= old));
    due.map_err(ControlError::from).try_for_each_concurrent(16, |found| collect(control, found)).await
}

async fn collect(control: &Control, garbage: Found<Garbage>) -> Result<(), ControlError> {
    let catalog = control.catalog();
    match &garbage.record {
        Garbage::Blob(blob) => unlink(control, *blob).await?,
        Garbage::Manifest(upload) => {
            let mut pages = catalog.scan::<Manifest>(Span::under::<Manifest>(upload).narrow());
            while let Some(page) = pages.try_next().await? {
                for part in &page.parts {
                    unlink(control, part.blob).await?;
                }
                control.ledger.commit(Batch::default().delete::<Manifest>(&page.key)).await?;
            }
        }
        Garbage::Parts { upload, kept } => {
            let mut parts = catalog.scan::<Part>(Span::under::<Part>(upload).narrow());
            while let Some(part) = parts.try_next().await? {
                if !kept.contains(&part.number) {
                    unlink(control, part.blob).await?;
                }
                control.ledger.commit(Batch::default().delete::<Part>(&part.key)).await?;
            }
        }
    }
    control.ledger.commit(Batch::default().remove(&garbage)).await.map(drop)
}

async fn unlink(control: &Control, blob: BlobId) -> Result<(), ControlError> {
    loop {
        let pages = control.catalog().page::<BlobPage>(&Span::under::<BlobPage>(&blob).narrow(), 64).await?;
        let mut all = pages.len() < 64;
        for page in pages {
            let outcome = control.ledger.commit(page.unlink(blob, page.key.1).unchanged(&page)).await;
            if !matches!(outcome, Ok(None)) {
                control.census.unlinked(&page, outcome.is_ok());
            }
            all &= outcome?.is_some();
        }
        if all {
            return Ok(());
        }
    }
}

/// If such an upload is alive after all, its next commit fails, so it is never acknowledged.
pub(crate) async fn abandoned(control: &Control, ages: &Ages) -> Result<(), ControlError> {
    let Some(old) = ages.older_than(control.catalog(), ABANDONED_AFTER).await? else { return Ok(()) };
    for blob in control.catalog().all::<Unclaimed>().await?.iter().filter(|blob| blob.revision <= old) {
        control.ledger.commit(Batch::default().remove(blob).discard(Garbage::Blob(blob.key))).await?;
    }
    Ok(())
}
