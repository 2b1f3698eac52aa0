//! Buckets that belong to a Kubernetes namespace.

use futures::TryStreamExt;
use reweave_catalog::{
    Batch, Check, Span,
    records::{Bucket, Object, Upload},
};

use crate::{Control, ControlError};

/// Objects that one call deletes, so that it ends soon however large the bucket is.
const DESTROY_STEP: usize = 2000;

impl Control {
    /// Makes the bucket unless it exists. One that has no namespace yet is taken over only with `adopt`.
    pub async fn claim_bucket(&self, name: &str, namespace: &str, adopt: bool) -> Result<(), ControlError> {
        let name = name.to_owned();
        loop {
            let batch = match self.catalog().get::<Bucket>(&name).await? {
                None => Batch::default().create(&name, &Bucket::new(String::new(), namespace.into(), String::new())),
                Some(old) if old.namespace == namespace => return Ok(()),
                Some(old) if old.namespace.is_empty() && adopt => Batch::default().replace(
                    &old,
                    &Bucket {
                        namespace: namespace.into(),
                        ..old.record.clone()
                    },
                ),
                Some(_) => {
                    return Err(ControlError::Invalid(format!(
                        "the cluster has a bucket {name} that is not this namespace's; choose another name"
                    )));
                }
            };
            if self.ledger.commit(batch).await?.is_some() {
                return Ok(());
            }
        }
    }

    /// Deletes some of the bucket's objects, and once it is empty the bucket. Returns whether the namespace no longer
    /// has such a bucket.
    pub async fn destroy_bucket(&self, name: &str, namespace: &str) -> Result<bool, ControlError> {
        let catalog = self.catalog();
        let Some(bucket) = catalog
            .get::<Bucket>(&name.into())
            .await?
            .filter(|bucket| bucket.namespace == namespace)
        else {
            return Ok(true);
        };
        let (objects, uploads) = (Span::under::<Object>(&bucket.id), Span::under::<Upload>(&bucket.id));
        let (some_objects, some_uploads) = tokio::try_join!(
            catalog.page::<Object>(&objects, DESTROY_STEP),
            catalog.page::<Upload>(&uploads, DESTROY_STEP)
        )?;
        let mut deletions: Vec<Batch> = some_objects
            .iter()
            .map(|object| object.remains().remove(object))
            .collect();
        deletions.extend(some_uploads.iter().map(|upload| upload.end(Vec::new())));
        futures::stream::iter(deletions.into_iter().map(Ok))
            .try_for_each_concurrent(16, |batch| async { self.ledger.commit(batch).await.map(drop) })
            .await?;
        // Checking a range in a commit has etcd read all of it.
        if some_objects.len().max(some_uploads.len()) == DESTROY_STEP {
            return Ok(false);
        }
        let empty = Batch::default()
            .check(Check::Empty(objects))
            .check(Check::Empty(uploads));
        Ok(self.ledger.commit(empty.remove(&bucket)).await?.is_some())
    }
}
