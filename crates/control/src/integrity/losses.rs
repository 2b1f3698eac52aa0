//! Which objects have bytes in blocks that can be neither read nor decoded.
//!
//! A stripe with such blocks is taken to have lost objects until a review has shown that it has not.

use std::collections::{BTreeMap, BTreeSet};

use futures::{Stream, StreamExt, TryStreamExt, future::ready};
use parking_lot::Mutex;
use reweave_catalog::{
    Catalog, CatalogError, Span,
    records::{BlobPage, Bucket, Content, Garbage, Manifest, Object, Part, Reference, Unclaimed, Upload},
};
use reweave_datapath::Sources;
use reweave_planner::BlockMap;
use reweave_types::{BlobId, StripeId};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use crate::{Control, ControlError, health::Health, ledger::Known, reap, setbacks::Task};

const STRIPES_PER_PASS: usize = 32;
/// Listing what has been deleted takes no more than this part of the time.
const REST_PER_LISTING: u32 = 20;
const CALLS: usize = 16;
const MAX_LISTED: usize = 10_000;

/// The objects, and the unfinished multipart uploads, that cannot be read whole.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Lost {
    pub count: u64,
    /// The first 10,000.
    pub objects: Vec<LostObject>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct LostObject {
    pub bucket: String,
    pub key: String,
    /// Given if it is an unfinished upload.
    pub upload_id: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Holds {
    /// No blob that sorts before this one has lost bytes there.
    Lost(BlobId),
    /// The lost bytes belong to uploads that have not been acknowledged. One may yet be.
    Unfinished,
    OnlyReadable,
    OnlyDeleted,
}

#[derive(Default)]
pub(crate) struct Reviews {
    /// What each stripe was found to hold, and with which damage.
    stripes: Mutex<BTreeMap<StripeId, (BlockMap, Holds)>>,
    /// Where the next pass begins.
    next: Mutex<StripeId>,
}

impl Reviews {
    fn get(&self, stripe: StripeId, map: &BlockMap) -> Option<Holds> {
        self.stripes
            .lock()
            .get(&stripe)
            .filter(|(then, _)| then == map)
            .map(|&(_, holds)| holds)
    }
}

impl Control {
    /// All stripes, but for those that are past repair and only wait for their deleted objects to be collected.
    pub(crate) fn stripes_in_use(&self) -> Vec<Known> {
        let mut stripes = self.ledger.all();
        let reviews = self.reviews.stripes.lock();
        stripes.retain(|stripe| !matches!(reviews.get(&stripe.key), Some((_, Holds::OnlyDeleted))));
        stripes
    }

    pub(crate) fn has_lost_objects(&self, health: &Health, stripe: &Known) -> bool {
        self.has_loss(health, stripe, |holds| matches!(holds, Holds::Lost(_)))
    }

    /// Whether anything still refers to blocks of the stripe that are lost.
    pub(crate) fn has_lost_bytes(&self, health: &Health, stripe: &Known) -> bool {
        self.has_loss(health, stripe, |holds| {
            matches!(holds, Holds::Lost(_) | Holds::Unfinished)
        })
    }

    fn has_loss(&self, health: &Health, stripe: &Known, counts: fn(Holds) -> bool) -> bool {
        if !health.is_past_repair(stripe) {
            return false;
        }
        let map = self.findings.map(health, stripe);
        self.reviews
            .get(stripe.key, &map)
            .map_or_else(|| !map.is_lossless(), counts)
    }

    /// Reviews a few more of the stripes that are past repair.
    pub(crate) async fn review_losses(&self) -> Result<(), ControlError> {
        let health = self.health();
        let mut stripes = self.ledger.all();
        stripes.retain(|stripe| stripe.writer.is_none() && health.is_past_repair(stripe));
        let ids: BTreeSet<StripeId> = stripes.iter().map(|stripe| stripe.key).collect();
        self.reviews.stripes.lock().retain(|id, _| ids.contains(id));

        let settled = self.settled().await?;
        stripes
            .retain(|stripe| Some(stripe.revision) <= settled || self.reviews.stripes.lock().contains_key(&stripe.key));
        let is_all = stripes.len() <= STRIPES_PER_PASS;
        let next = *self.reviews.next.lock();
        let behind = stripes.partition_point(|stripe| stripe.key < next);
        stripes.rotate_left(behind);
        stripes.truncate(STRIPES_PER_PASS);

        let pass = self.setbacks.pass(Task::ReviewLosses);
        let began = Instant::now();
        let deleted = if stripes.is_empty() {
            BTreeSet::new()
        } else {
            deleted_blobs(self.catalog()).await?
        };
        let rest = began.elapsed() * REST_PER_LISTING;
        for stripe in &stripes {
            pass.attempt(format!("stripe {}", stripe.key), self.review(&health, stripe, &deleted))
                .await?;
            *self.reviews.next.lock() = StripeId(stripe.key.0.saturating_add(1));
        }
        if is_all {
            pass.end();
        }
        sleep(rest).await;
        Ok(())
    }

    /// Finds out what a stripe holds, and removes it if that is nothing. Its references must have settled.
    pub(crate) async fn review(
        &self,
        health: &Health,
        stripe: &Known,
        deleted: &BTreeSet<BlobId>,
    ) -> Result<(), ControlError> {
        let map = self.findings.map(health, stripe);
        let live = |from| {
            let references = Span::under::<Reference>(&stripe.key).from::<Reference>(&(stripe.key, from));
            let pages = self
                .catalog()
                .scan::<Reference>(references)
                .map_ok(|found| (found.key.1, found.key.2));
            pages.try_filter(|(blob, _)| ready(!deleted.contains(blob)))
        };
        let holds = match self.reviews.get(stripe.key, &map) {
            _ if live(BlobId(0)).try_next().await?.is_none() => Holds::OnlyDeleted,
            Some(Holds::OnlyReadable) => Holds::OnlyReadable,
            _ if map.is_lossless() => Holds::OnlyReadable,
            before => {
                let from = if let Some(Holds::Lost(blob)) = before {
                    blob
                } else {
                    BlobId(0)
                };
                let sources = self.sources(health, stripe);
                first_loss(self.catalog(), lost_among(self.catalog(), &sources, live(from))).await?
            }
        };
        self.reviews.stripes.lock().insert(stripe.key, (map, holds));
        if holds == Holds::OnlyDeleted {
            reap::retire(self, stripe.key).await?;
        }
        Ok(())
    }

    fn sources(&self, health: &Health, stripe: &Known) -> Sources {
        let mut sources = Sources::default();
        sources.add(stripe.key, &stripe.code, self.findings.map(health, stripe).lost());
        sources
    }

    /// What cannot be read now, as far as the damage is known. Blobs do not name their objects, so if anything is lost
    /// this reads all objects' records.
    pub async fn lost(&self) -> Result<Lost, ControlError> {
        let health = self.observe().await?;
        self.check_damage_briefly().await?;
        let stripes = self.stripes_in_use();
        // People delete what this names, so it must not name an object that can be read.
        let is_in_doubt =
            |stripe: &&Known| self.has_lost_objects(&health, stripe) && !self.findings.is_located(&health, stripe);
        if let Some(stripe) = stripes.iter().find(is_in_doubt) {
            return Err(ControlError::Invalid(format!(
                "it is not known yet which blocks of stripe {} are bad; ask again shortly, or once all nodes are upgraded",
                stripe.key
            )));
        }
        Ok(self.lost_in(&health, &stripes).await?)
    }

    pub(crate) async fn lost_in(&self, health: &Health, stripes: &[Known]) -> Result<Lost, CatalogError> {
        let mut blobs = BTreeSet::new();
        for stripe in stripes.iter().filter(|stripe| self.has_lost_objects(health, stripe)) {
            let references = self.catalog().scan::<Reference>(Span::under::<Reference>(&stripe.key));
            let pages = references.map_ok(|found| (found.key.1, found.key.2));
            let sources = self.sources(health, stripe);
            blobs.extend(
                lost_among(self.catalog(), &sources, pages)
                    .try_collect::<Vec<_>>()
                    .await?,
            );
        }
        if blobs.is_empty() {
            Ok(Lost::default())
        } else {
            name(self.catalog(), &blobs).await
        }
    }
}

/// The blob of each of `pages` that has lost bytes, in order.
fn lost_among<'a>(
    catalog: &'a Catalog,
    sources: &'a Sources,
    pages: impl Stream<Item = Result<(BlobId, u64), CatalogError>> + Send + 'a,
) -> impl Stream<Item = Result<BlobId, CatalogError>> + Send + 'a {
    let pages = pages
        .map_ok(move |key| async move { catalog.get::<BlobPage>(&key).await })
        .try_buffered(CALLS);
    pages.try_filter_map(move |page| ready(Ok(page.filter(|page| sources.has_lost(page)).map(|page| page.key.0))))
}

/// What a stripe holds, if `lost` are its blobs with lost bytes.
async fn first_loss(
    catalog: &Catalog,
    lost: impl Stream<Item = Result<BlobId, CatalogError>>,
) -> Result<Holds, CatalogError> {
    let mut lost = std::pin::pin!(lost);
    let mut first = None;
    while let Some(blob) = lost.try_next().await? {
        let first = *first.get_or_insert(blob);
        if catalog.get::<Unclaimed>(&blob).await?.is_none() {
            return Ok(Holds::Lost(first));
        }
    }
    Ok(if first.is_some() {
        Holds::Unfinished
    } else {
        Holds::OnlyReadable
    })
}

/// The blobs that nothing names any more, and that wait out their grace.
pub(crate) async fn deleted_blobs(catalog: &Catalog) -> Result<BTreeSet<BlobId>, CatalogError> {
    let mut blobs = BTreeSet::new();
    let mut all = readable(catalog.scan::<Garbage>(Span::all::<Garbage>()));
    while let Some(garbage) = all.try_next().await? {
        match &garbage.record {
            Garbage::Blob(blob) => blobs.extend([*blob]),
            Garbage::Manifest(upload) => {
                let mut pages = readable(catalog.scan::<Manifest>(Span::under::<Manifest>(upload).narrow()));
                while let Some(page) = pages.try_next().await? {
                    blobs.extend(page.parts.iter().map(|part| part.blob));
                }
            }
            Garbage::Parts { upload, kept } => {
                let mut parts = readable(catalog.scan::<Part>(Span::under::<Part>(upload).narrow()));
                while let Some(part) = parts.try_next().await? {
                    blobs.extend((!kept.contains(&part.number)).then_some(part.blob));
                }
            }
        }
    }
    Ok(blobs)
}

/// One record that cannot be read must not hide what the others say.
fn readable<T>(
    records: impl Stream<Item = Result<T, CatalogError>> + Unpin,
) -> impl Stream<Item = Result<T, CatalogError>> + Unpin {
    records.filter(|record| ready(!matches!(record, Err(CatalogError::Unreadable(_)))))
}

async fn name(catalog: &Catalog, blobs: &BTreeSet<BlobId>) -> Result<Lost, CatalogError> {
    let mut manifests = BTreeSet::new();
    let mut pages = readable(catalog.scan::<Manifest>(Span::all::<Manifest>()));
    while let Some(page) = pages.try_next().await? {
        manifests.extend(
            page.parts
                .iter()
                .any(|part| blobs.contains(&part.blob))
                .then_some(page.key.0),
        );
    }
    let mut uploads = BTreeSet::new();
    let mut parts = readable(catalog.scan::<Part>(Span::all::<Part>()));
    while let Some(part) = parts.try_next().await? {
        uploads.extend(blobs.contains(&part.blob).then_some(part.key.0));
    }

    let mut lost = Lost::default();
    let mut buckets = readable(catalog.scan::<Bucket>(Span::all::<Bucket>()));
    while let Some(bucket) = buckets.try_next().await? {
        let mut add = |key: String, upload_id: Option<String>| {
            lost.count += 1;
            if lost.objects.len() < MAX_LISTED {
                lost.objects.push(LostObject {
                    bucket: bucket.key.clone(),
                    key,
                    upload_id,
                });
            }
        };
        let mut objects = readable(catalog.scan::<Object>(Span::under::<Object>(&bucket.id)));
        while let Some(object) = objects.try_next().await? {
            let is_lost = match &object.content {
                Content::Blob(blob) => blobs.contains(blob),
                Content::Parts { manifest, .. } => manifests.contains(manifest),
            };
            if is_lost {
                add(object.key.1, None);
            }
        }
        let mut unfinished = readable(catalog.scan::<Upload>(Span::under::<Upload>(&bucket.id)));
        while let Some(upload) = unfinished.try_next().await? {
            let (_, key, id) = upload.key;
            if uploads.contains(&id) {
                add(key, Some(id.to_string()));
            }
        }
    }
    Ok(lost)
}
