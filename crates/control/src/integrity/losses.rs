//! Which stripes have objects' bytes in blocks that can be neither read nor decoded.
//!
//! A stripe with such blocks is taken to have lost objects until a review has shown that it has not.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use futures::{Stream, TryStreamExt, future::ready};
use parking_lot::Mutex;
use reweave_catalog::{
    Catalog, CatalogError, Found, Span,
    records::{ObjectKey, Reference, Referrer, Unclaimed},
};
use reweave_datapath::Sources;
use reweave_planner::BlockMap;
use reweave_types::{BlobId, StripeId};
use tokio::time::{Instant, sleep};

use super::lost_objects::{Lost, deleted_blobs, objects_of};
use crate::{
    error::ControlError,
    failures::{Failures, Task},
    state::{
        CachedStripe, Findings, Health, Kind, Monitor, Settling, StripeCache, has_copies, has_linked_names, pages_of,
        small_objects,
    },
};

const STRIPES_PER_PASS: usize = 32;
/// Listing what has been deleted takes no more than this part of the time.
const PAUSE_PER_LISTING: u32 = 20;

/// What a stripe that is past repair holds.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Contents {
    /// The next review looks at this blob first.
    Lost(BlobId),
    /// The lost bytes belong to uploads that have not been acknowledged. One may yet be.
    Unfinished,
    OnlyReadable,
    OnlyDeleted,
}

struct Review {
    /// The damage at the time.
    map: BlockMap,
    contents: Contents,
}

pub(crate) struct Losses {
    catalog: Catalog,
    stripes: Arc<StripeCache>,
    monitor: Arc<Monitor>,
    findings: Arc<Findings>,
    settling: Arc<Settling>,
    failures: Arc<Failures>,
    reviews: Mutex<BTreeMap<StripeId, Review>>,
    /// Where the next pass begins.
    next: Mutex<StripeId>,
}

impl Losses {
    pub(crate) fn new(
        catalog: &Catalog,
        stripes: &Arc<StripeCache>,
        monitor: &Arc<Monitor>,
        findings: &Arc<Findings>,
        settling: &Arc<Settling>,
        failures: &Arc<Failures>,
    ) -> Self {
        Self {
            catalog: catalog.clone(),
            stripes: stripes.clone(),
            monitor: monitor.clone(),
            findings: findings.clone(),
            settling: settling.clone(),
            failures: failures.clone(),
            reviews: Mutex::default(),
            next: Mutex::default(),
        }
    }

    /// Those that are past repair, and only wait for their deleted objects to be collected.
    pub(crate) fn written_off(&self) -> BTreeSet<StripeId> {
        let reviews = self.reviews.lock();
        let only_deleted = reviews
            .iter()
            .filter(|(_, review)| review.contents == Contents::OnlyDeleted);
        only_deleted.map(|(&id, _)| id).collect()
    }

    /// All other stripes.
    pub(crate) fn stripes_worth_repairing(&self) -> Vec<CachedStripe> {
        let all = self.stripes.known().all();
        self.without_written_off(all)
    }

    /// Those of them that are of one kind.
    pub(crate) fn worth_repairing(&self, kind: Kind) -> Vec<CachedStripe> {
        let of_kind = self.stripes.known().of_kind(kind);
        self.without_written_off(of_kind)
    }

    fn without_written_off(&self, mut stripes: Vec<CachedStripe>) -> Vec<CachedStripe> {
        let written_off = self.written_off();
        stripes.retain(|stripe| !written_off.contains(&stripe.key));
        stripes
    }

    pub(crate) fn has_lost_objects(&self, health: &Health, stripe: &CachedStripe) -> bool {
        self.has_loss(health, stripe, |contents| matches!(contents, Contents::Lost(_)))
    }

    /// Whether anything still refers to blocks of the stripe that are lost.
    pub(crate) fn has_lost_bytes(&self, health: &Health, stripe: &CachedStripe) -> bool {
        self.has_loss(health, stripe, |contents| {
            matches!(contents, Contents::Lost(_) | Contents::Unfinished)
        })
    }

    fn has_loss(&self, health: &Health, stripe: &CachedStripe, is_loss: fn(Contents) -> bool) -> bool {
        if !health.is_past_repair(stripe) {
            return false;
        }
        let map = self.findings.map(health, stripe);
        match self.reviewed(stripe.key, &map) {
            Some(contents) => is_loss(contents),
            None => !map.is_lossless(),
        }
    }

    /// What the last review found, if the damage is as it was then.
    fn reviewed(&self, stripe: StripeId, map: &BlockMap) -> Option<Contents> {
        let reviews = self.reviews.lock();
        let review = reviews.get(&stripe)?;
        (review.map == *map).then_some(review.contents)
    }

    /// Reviews a few more of the stripes that are past repair.
    pub(crate) async fn review_some(&self) -> Result<(), ControlError> {
        let health = self.monitor.health();
        let mut stripes = self.stripes.known().of_kind(Kind::Lacking);
        stripes.retain(|stripe| stripe.writer.is_none() && health.is_past_repair(stripe));
        let ids: BTreeSet<StripeId> = stripes.iter().map(|stripe| stripe.key).collect();
        self.reviews.lock().retain(|id, _| ids.contains(id));

        let settled = self.settling.settled().await?;
        stripes.retain(|stripe| Some(stripe.revision) <= settled || self.reviews.lock().contains_key(&stripe.key));
        let covers_all = stripes.len() <= STRIPES_PER_PASS;
        let next = *self.next.lock();
        let behind = stripes.partition_point(|stripe| stripe.key < next);
        stripes.rotate_left(behind);
        stripes.truncate(STRIPES_PER_PASS);

        let pass = self.failures.pass(Task::ReviewLosses);
        let began = Instant::now();
        let deleted = if stripes.is_empty() {
            Arc::default()
        } else {
            deleted_blobs(&self.catalog).await?
        };
        let pause = began.elapsed() * PAUSE_PER_LISTING;

        for stripe in &stripes {
            let item = format!("stripe {}", stripe.key);
            pass.attempt(item, self.review(&health, stripe, &deleted)).await?;
            *self.next.lock() = StripeId(stripe.key.0.saturating_add(1));
        }
        if covers_all {
            pass.end();
        }
        sleep(pause).await;
        Ok(())
    }

    /// Finds out what a stripe holds, and removes it if that is nothing. Its references must have settled.
    pub(crate) async fn review(
        &self,
        health: &Health,
        stripe: &CachedStripe,
        deleted: &Arc<BTreeSet<BlobId>>,
    ) -> Result<(), ControlError> {
        let map = self.findings.map(health, stripe);
        let before = self.reviewed(stripe.key, &map);
        let is_empty = small_objects(&self.catalog, stripe.key).try_next().await?.is_none()
            && self
                .live_references(stripe, deleted, BlobId(0))
                .try_next()
                .await?
                .is_none();

        // Only a copy or a version's move adds a record with lost bytes, and either can slip past a scan.
        let stays_readable = before == Some(Contents::OnlyReadable)
            && !has_copies(&self.catalog, stripe.key).await?
            && !has_linked_names(&self.catalog, stripe.key).await?;
        let contents = if is_empty {
            Contents::OnlyDeleted
        } else if stays_readable || map.is_lossless() {
            Contents::OnlyReadable
        } else {
            self.find_loss(health, stripe, deleted, before).await?
        };

        self.reviews.lock().insert(stripe.key, Review { map, contents });
        if contents == Contents::OnlyDeleted {
            self.stripes.remove_if_unreferenced(stripe.key).await?;
        }
        Ok(())
    }

    /// Small objects come first, since a copy or a salvage can turn one into a blob.
    async fn find_loss(
        &self,
        health: &Health,
        stripe: &CachedStripe,
        deleted: &Arc<BTreeSet<BlobId>>,
        before: Option<Contents>,
    ) -> Result<Contents, CatalogError> {
        let sources = self.sources(health, stripe);
        let first_from = |blob| {
            let references = self.live_references(stripe, deleted, blob);
            first_loss(&self.catalog, lost_blobs(&self.catalog, &sources, references))
        };
        if let Some(Contents::Lost(blob)) = before
            && blob != BlobId(0)
            && let lost @ Contents::Lost(_) = first_from(blob).await?
        {
            return Ok(lost);
        }
        let mut small = lost_small_objects(&self.catalog, &sources, stripe.key);
        if small.try_next().await?.is_some() {
            return Ok(Contents::Lost(BlobId(0)));
        }
        first_from(BlobId(0)).await
    }

    fn live_references(
        &self,
        stripe: &CachedStripe,
        deleted: &Arc<BTreeSet<BlobId>>,
        from: BlobId,
    ) -> impl Stream<Item = Result<Found<Reference>, CatalogError>> + Send + Unpin + use<> {
        let span = Span::under::<Reference>(&stripe.key).from::<Reference>(&(stripe.key, from));
        let deleted = deleted.clone();
        self.catalog.scan::<Reference>(span).try_filter(move |reference| {
            let (blob, _end) = reference.page();
            ready(!deleted.contains(&blob))
        })
    }

    /// All that cannot be read. People delete what this names, so it fails rather than name an object that can be read.
    pub(crate) async fn list(&self, health: &Health) -> Result<Lost, ControlError> {
        let stripes = self.worth_repairing(Kind::Lacking);
        let is_in_doubt =
            |stripe: &&CachedStripe| self.has_lost_objects(health, stripe) && !self.findings.is_located(health, stripe);
        if let Some(stripe) = stripes.iter().find(is_in_doubt) {
            return Err(ControlError::Invalid(format!(
                "it is not known yet which blocks of stripe {} are bad; ask again shortly, or once all nodes are upgraded",
                stripe.key
            )));
        }
        Ok(self.list_in(health, &stripes).await?)
    }

    /// The objects that have lost bytes in these stripes.
    pub(crate) async fn list_in(&self, health: &Health, stripes: &[CachedStripe]) -> Result<Lost, CatalogError> {
        let mut blobs = BTreeSet::new();
        let mut small = BTreeSet::new();
        for stripe in stripes.iter().filter(|stripe| self.has_lost_objects(health, stripe)) {
            let references = self.catalog.scan::<Reference>(Span::under::<Reference>(&stripe.key));
            let sources = self.sources(health, stripe);
            let lost: Vec<_> = lost_blobs(&self.catalog, &sources, references).try_collect().await?;
            blobs.extend(lost);
            let lost: Vec<_> = lost_small_objects(&self.catalog, &sources, stripe.key)
                .try_collect()
                .await?;
            small.extend(lost);
        }
        if blobs.is_empty() && small.is_empty() {
            return Ok(Lost::default());
        }
        objects_of(&self.catalog, &blobs, &small).await
    }

    fn sources(&self, health: &Health, stripe: &CachedStripe) -> Sources {
        let mut sources = Sources::default();
        sources.add(stripe.key, &stripe.code, self.findings.map(health, stripe).lost());
        sources
    }
}

/// The blob of each of the referring pages that has lost bytes, in order.
fn lost_blobs<'a>(
    catalog: &'a Catalog,
    sources: &'a Sources,
    references: impl Stream<Item = Result<Found<Reference>, CatalogError>> + Send + 'static,
) -> impl Stream<Item = Result<BlobId, CatalogError>> + Send + 'a {
    pages_of(catalog, references).try_filter_map(move |page| {
        let lost = page.filter(|page| sources.has_lost(&page.extents));
        ready(Ok(lost.map(|page| page.blob())))
    })
}

/// The keys of the stripe's small objects that have lost bytes.
fn lost_small_objects<'a>(
    catalog: &Catalog,
    sources: &'a Sources,
    stripe: StripeId,
) -> impl Stream<Item = Result<ObjectKey, CatalogError>> + Send + Unpin + use<'a> {
    small_objects(catalog, stripe).try_filter_map(move |object| {
        let key = object.key.clone();
        let is_lost = sources.has_lost(Referrer::Object(object.into()).extents());
        ready(Ok(is_lost.then_some(key)))
    })
}

/// What a stripe holds, if `lost` are its blobs with lost bytes.
async fn first_loss(
    catalog: &Catalog,
    lost: impl Stream<Item = Result<BlobId, CatalogError>>,
) -> Result<Contents, CatalogError> {
    let mut lost = std::pin::pin!(lost);
    let mut first = None;
    while let Some(blob) = lost.try_next().await? {
        let first = *first.get_or_insert(blob);
        if catalog.get::<Unclaimed>(&blob).await?.is_none() {
            return Ok(Contents::Lost(first));
        }
    }
    match first {
        Some(_) => Ok(Contents::Unfinished),
        None => Ok(Contents::OnlyReadable),
    }
}
