//! Applies the buckets' lifecycle rules.

use std::time::Duration;

use futures::TryStreamExt;
use reweave_catalog::{
    Batch, Span,
    records::{Bucket, Object, Time, Upload},
};

use crate::{Control, ControlError};

pub(crate) const EVERY: Duration = Duration::from_secs(3600);

pub(crate) async fn pass(control: &Control) -> Result<(), ControlError> {
    control.expire(Time::now()).await
}

impl Control {
    /// Deletes the objects, and aborts the uploads, that lifecycle rules end by `now`. Each deletion requires the
    /// bucket's rules to be as they were read.
    pub async fn expire(&self, now: Time) -> Result<(), ControlError> {
        let due = |time: Option<Time>| time.is_some_and(|time| time <= now);
        for bucket in self.catalog().all::<Bucket>().await? {
            for rule in bucket.lifecycle.iter().filter(|rule| rule.enabled) {
                let mut uploads = self.catalog().scan::<Upload>(Span::text::<Upload>(&bucket.id, &rule.prefix));
                while let Some(upload) = uploads.try_next().await? {
                    if due(rule.aborts(&upload.key.1, &upload)) {
                        self.ledger.commit(upload.end(Vec::new()).unchanged(&bucket)).await?;
                    }
                }
                let mut objects = self.catalog().scan::<Object>(Span::text::<Object>(&bucket.id, &rule.prefix));
                while rule.expiry.is_some()
                    && let Some(object) = objects.try_next().await?
                {
                    if due(rule.expires(&object.key.1, &object)) {
                        self.ledger
                            .commit(Batch::default().unchanged(&bucket).remove(&object).and(object.remains()))
                            .await?;
                    }
                }
            }
        }
        Ok(())
    }
}
