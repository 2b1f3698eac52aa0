//! Removes the records of blobs that nothing names any more. Every step can be repeated after a crash.

use std::time::Duration;

use futures::{StreamExt, TryFutureExt, TryStreamExt};
use reweave_catalog::{
    Batch, Found, Span,
    records::{BlobPage, Garbage, Manifest, Part, Unclaimed},
};
use reweave_types::BlobId;

use crate::{Control, ControlError, reap::Ages, setbacks::Task};

pub(crate) const EVERY: Duration = Duration::from_secs(60);
/// An upload that records no page for this long has died with its gateway.
const ABANDONED_AFTER: Duration = Duration::from_secs(6 * 3600);

pub(crate) async fn garbage(control: &Control) -> Result<(), ControlError> {
    let Some(old) = control
        .ages
        .older_than(control.catalog(), control.policy().delete_grace)
        .await?
    else {
        return Ok(());
    };
    let pass = &control.setbacks.pass(Task::CollectGarbage);
    let take = |record| async move {
        let Some(garbage) = pass
            .readable::<Found<Garbage>>(record)?
            .filter(|found| found.revision <= old)
        else {
            return Ok(());
        };
        pass.attempt(format!("garbage {:032x}", garbage.key.1), collect(control, garbage))
            .await
    };
    control
        .catalog()
        .scan::<Garbage>(Span::all::<Garbage>())
        .map(Ok)
        .try_for_each_concurrent(16, take)
        .await?;
    pass.end();
    Ok(())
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
                control
                    .ledger
                    .commit(Batch::default().delete::<Manifest>(&page.key))
                    .await?;
            }
        }
        Garbage::Parts { upload, kept } => {
            let mut parts = catalog.scan::<Part>(Span::under::<Part>(upload).narrow());
            while let Some(part) = parts.try_next().await? {
                if !kept.contains(&part.number) {
                    unlink(control, part.blob).await?;
                }
                control
                    .ledger
                    .commit(Batch::default().delete::<Part>(&part.key))
                    .await?;
            }
        }
    }
    control.ledger.commit(Batch::default().remove(&garbage)).await.map(drop)
}

async fn unlink(control: &Control, blob: BlobId) -> Result<(), ControlError> {
    loop {
        let pages = control
            .catalog()
            .page::<BlobPage>(&Span::under::<BlobPage>(&blob).narrow(), 64)
            .await?;
        let mut all = pages.len() < 64;
        for page in pages {
            let outcome = control
                .ledger
                .commit(page.unlink(blob, page.key.1).unchanged(&page))
                .await;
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
    let Some(old) = ages.older_than(control.catalog(), ABANDONED_AFTER).await? else {
        return Ok(());
    };
    let pass = control.setbacks.pass(Task::CollectUploads);
    let mut records = control.catalog().scan::<Unclaimed>(Span::all::<Unclaimed>().narrow());
    while let Some(record) = records.next().await {
        let Some(blob) = pass.readable(record)?.filter(|blob| blob.revision <= old) else {
            continue;
        };
        let discard = control
            .ledger
            .commit(Batch::default().remove(&blob).discard(Garbage::Blob(blob.key)));
        pass.attempt(format!("blob {}", blob.key), discard.map_ok(drop)).await?;
    }
    pass.end();
    Ok(())
}
