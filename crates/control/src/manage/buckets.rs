//! Buckets that belong to a Kubernetes namespace.

use futures::{TryFutureExt, TryStreamExt, stream};
use reweave_catalog::{
    Batch, Check, Span,
    records::{Bucket, StoredObject, Upload},
};

use crate::{error::ControlError, term::Term};

/// Objects that one call deletes, so that it ends soon however large the bucket is.
const DESTROY_STEP: usize = 2000;
const CALLS: usize = 16;

pub(crate) async fn claim(term: &Term, name: &str, namespace: &str, adopt: bool) -> Result<(), ControlError> {
    let name = name.to_owned();
    loop {
        let batch = match term.catalog().get::<Bucket>(&name).await? {
            None => Batch::default().create(&name, &Bucket::new(String::new(), namespace.into(), String::new())),
            Some(old) if old.namespace == namespace => return Ok(()),
            Some(old) if old.namespace.is_empty() && adopt => {
                let adopted = Bucket {
                    namespace: namespace.into(),
                    ..old.record.clone()
                };
                Batch::default().replace(&old, &adopted)
            }
            Some(_) => {
                return Err(ControlError::Invalid(format!(
                    "the cluster has a bucket {name} that is not this namespace's; choose another name"
                )));
            }
        };
        if term.commit(batch).await?.is_some() {
            return Ok(());
        }
    }
}

/// Takes one step. Returns whether the namespace no longer has such a bucket.
pub(crate) async fn destroy(term: &Term, name: &str, namespace: &str) -> Result<bool, ControlError> {
    let catalog = term.catalog();
    let bucket = match catalog.get::<Bucket>(&name.into()).await? {
        Some(bucket) if bucket.namespace == namespace => bucket,
        _ => return Ok(true),
    };

    let all_objects = Span::under::<StoredObject>(&bucket.id);
    let all_uploads = Span::under::<Upload>(&bucket.id);
    let (objects, uploads) = tokio::try_join!(
        catalog.page::<StoredObject>(&all_objects, DESTROY_STEP),
        catalog.page::<Upload>(&all_uploads, DESTROY_STEP)
    )?;
    let mut deletions: Vec<Batch> = objects.iter().map(|object| object.remains().remove(object)).collect();
    deletions.extend(uploads.iter().map(|upload| upload.end(Vec::new())));
    stream::iter(deletions.into_iter().map(Ok))
        .try_for_each_concurrent(CALLS, |batch| term.commit(batch).map_ok(drop))
        .await?;

    // Checking a range in a commit has etcd read all of it.
    if objects.len().max(uploads.len()) == DESTROY_STEP {
        return Ok(false);
    }
    let removal = Batch::default()
        .check(Check::Empty(all_objects))
        .check(Check::Empty(all_uploads))
        .remove(&bucket);
    Ok(term.commit(removal).await?.is_some())
}
