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
    async fn expire(&self, now: Time) -> Result<(), ControlError> {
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

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use reweave_catalog::{
        Catalog, Embedded,
        records::{Attributes, LifecycleRule, Settings},
    };
    use reweave_datapath::{
        Peers,
        net::{Authority, Credentials},
    };
    use reweave_placement::{FailureDomain, Placement};
    use reweave_types::UploadId;

    use super::*;

    #[tokio::test]
    async fn an_upload_is_aborted_only_under_the_prefix_and_only_once_it_is_due() {
        const DAY: u64 = 86_400_000;
        let (catalog, authority) = (Catalog::new(Embedded::in_memory().unwrap()), Authority::generate().unwrap());
        let (code, placement, failure_domain) = ("rs-2-1".parse().unwrap(), Placement::D3, FailureDomain::Rack);
        let settings = Settings { code, placement, failure_domain, tolerate: 1, chunk_bytes: 1 << 20 };
        crate::establish(&catalog, &settings).await.unwrap();
        let mut bucket = Bucket::new(String::new(), String::new(), String::new());
        bucket.lifecycle.push(LifecycleRule {
            id: "rule".into(),
            enabled: true,
            prefix: "tmp/".into(),
            bare_prefix: false,
            tags: Default::default(),
            larger_than: None,
            smaller_than: None,
            expiry: None,
            abort_uploads_after_days: Some(2),
        });
        let mut batch = Batch::default().put(&"data".to_owned(), &bucket);
        for (key, day) in [("kept", 0), ("tmp/new", 2), ("tmp/old", 0)] {
            let upload = Upload { started: Time(day * DAY + 1), attributes: Attributes::default(), checksum: None };
            batch = batch.put(&(bucket.id, key.to_owned(), UploadId::random()), &upload);
        }
        catalog.commit(batch).await.unwrap();
        let own = Credentials::from_pem(&authority.0.certificate, &authority.issue(&[], EVERY).unwrap()).unwrap();
        let (peers, registry) = (Peers::new(Arc::new(own)), prometheus::Registry::new());
        let control = Control::start(catalog.clone(), peers, crate::Policy::default(), &registry).await.unwrap();
        for (day, left) in [(2, &["kept", "tmp/new", "tmp/old"][..]), (3, &["kept", "tmp/new"]), (9, &["kept"])] {
            control.expire(Time(day * DAY)).await.unwrap();
            let uploads = catalog.all::<Upload>().await.unwrap();
            assert_eq!(uploads.iter().map(|upload| &upload.key.1).collect::<Vec<_>>(), left);
        }
    }
}
