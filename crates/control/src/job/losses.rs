//! Says what a job could not mend, down to the objects.

use std::collections::{BTreeMap, BTreeSet};

use futures::TryStreamExt;
use itertools::Itertools;
use reweave_catalog::{
    Catalog, CatalogError, Span,
    records::{Bucket, Content, Manifest, Object, Reference},
};
use reweave_planner::Stuck;
use reweave_types::StripeId;

const SHOWN: usize = 10;

fn some_of(first: impl Iterator<Item = impl std::fmt::Display>, count: usize) -> String {
    let more = if count > SHOWN { format!(" and {} more", count - SHOWN) } else { String::new() };
    first.take(SHOWN).join(", ") + &more
}

/// Each stripe comes with why it has no plan, or with how its last plan failed.
pub(super) async fn describe(
    catalog: &Catalog,
    stripes: Vec<(StripeId, Result<Stuck, String>)>,
) -> Result<String, CatalogError> {
    let mut sentences = Vec::new();
    let mut by_cause = BTreeMap::<_, BTreeSet<StripeId>>::new();
    for (id, cause) in stripes {
        by_cause.entry(cause).or_default().insert(id);
    }
    for (cause, ids) in by_cause.iter().take(SHOWN) {
        let why = cause.as_ref().map_or_else(|fault| format!("its plans kept failing: {fault}"), Stuck::to_string);
        sentences.push(format!("Stripe {}: {why}.", some_of(ids.iter(), ids.len())));
        if *cause == Ok(Stuck::PastRepair) {
            let (names, count) = objects_in(catalog, ids).await?;
            sentences.push(format!(
                "Objects with bytes there: {}.",
                if count == 0 { "none".into() } else { some_of(names.iter(), count) }
            ));
        }
    }
    Ok(sentences.join(" "))
}

/// The first few names, and how many there are. Blobs do not name their objects, so this reads all objects.
async fn objects_in(catalog: &Catalog, stripes: &BTreeSet<StripeId>) -> Result<(Vec<String>, usize), CatalogError> {
    let (mut blobs, mut uploads) = (BTreeSet::new(), BTreeSet::new());
    for stripe in stripes {
        let mut references = catalog.scan::<Reference>(Span::under::<Reference>(stripe));
        while let Some(reference) = references.try_next().await? {
            blobs.insert(reference.key.1);
        }
    }
    let mut manifests = catalog.scan::<Manifest>(Span::all::<Manifest>());
    while let Some(page) = manifests.try_next().await? {
        uploads.extend(page.parts.iter().any(|part| blobs.contains(&part.blob)).then_some(page.key.0));
    }
    let (mut names, mut count) = (Vec::new(), 0);
    for bucket in catalog.all::<Bucket>().await? {
        let mut objects = catalog.scan::<Object>(Span::under::<Object>(&bucket.id));
        while let Some(object) = objects.try_next().await? {
            let hit = match &object.content {
                Content::Blob(blob) => blobs.contains(blob),
                Content::Parts { manifest, .. } => uploads.contains(manifest),
            };
            count += usize::from(hit);
            names.extend((hit && count <= SHOWN).then(|| format!("{:?}", format!("{}/{}", bucket.key, object.key.1))));
        }
    }
    Ok((names, count))
}
