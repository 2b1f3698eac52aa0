//! Applies the buckets' lifecycle rules.

use std::time::Duration;

use futures::{StreamExt, TryFutureExt};
use reweave_catalog::{
    Batch, Found, Span,
    records::{Bucket, LifecycleRule, Object, Time, Upload},
};

use crate::{
    Control, ControlError,
    setbacks::{Pass, Task},
};

pub(crate) const EVERY: Duration = Duration::from_secs(3600);

pub(crate) async fn pass(control: &Control) -> Result<(), ControlError> {
    control.expire(Time::now()).await
}

impl Control {
    /// Deletes the objects, and aborts the uploads, that lifecycle rules end by `now`. Each deletion requires the
    /// bucket's rules to be as they were read.
    async fn expire(&self, now: Time) -> Result<(), ControlError> {
        let pass = self.setbacks.pass(Task::ApplyLifecycle);
        let mut buckets = self.catalog().scan::<Bucket>(Span::all::<Bucket>().narrow());
        while let Some(record) = buckets.next().await {
            let Some(bucket) = pass.readable(record)? else { continue };
            for rule in bucket.lifecycle.iter().filter(|rule| rule.enabled) {
                self.apply_rule(&pass, &bucket, rule, now).await?;
            }
        }
        pass.end();
        Ok(())
    }

    async fn apply_rule(
        &self,
        pass: &Pass<'_>,
        bucket: &Found<Bucket>,
        rule: &LifecycleRule,
        now: Time,
    ) -> Result<(), ControlError> {
        let is_due = |time: Option<Time>| time.is_some_and(|time| time <= now);
        let commit = |key: &str, batch: Batch| {
            let item = format!("{:?}", format!("{}/{key}", bucket.key));
            pass.attempt(item, self.ledger.commit(batch.unchanged(bucket)).map_ok(drop))
        };
        let mut uploads = self
            .catalog()
            .scan::<Upload>(Span::text::<Upload>(&bucket.id, &rule.prefix));
        while let Some(record) = uploads.next().await {
            if let Some(upload) = pass
                .readable(record)?
                .filter(|upload| is_due(rule.aborts(&upload.key.1, upload)))
            {
                commit(&upload.key.1, upload.end(Vec::new())).await?;
            }
        }
        let mut objects = self
            .catalog()
            .scan::<Object>(Span::text::<Object>(&bucket.id, &rule.prefix));
        while rule.expiry.is_some()
            && let Some(record) = objects.next().await
        {
            if let Some(object) = pass
                .readable(record)?
                .filter(|object| is_due(rule.expires(&object.key.1, object)))
            {
                commit(&object.key.1, Batch::default().remove(&object).and(object.remains())).await?;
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
        records::{Attributes, Settings},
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
        let (catalog, authority) = (
            Catalog::new(Embedded::in_memory().unwrap()),
            Authority::generate().unwrap(),
        );
        let (code, placement, failure_domain) = ("rs-2-1".parse().unwrap(), Placement::D3, FailureDomain::Rack);
        let settings = Settings {
            code,
            placement,
            failure_domain,
            tolerate: 1,
            chunk_bytes: 1 << 20,
        };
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
        let upload = |day: u64| Upload {
            started: Time(day * DAY + 1),
            attributes: Attributes::default(),
            checksum: None,
        };
        let mut batch = Batch::default().put(&"data".to_owned(), &bucket);
        for (key, day) in [("kept", 0), ("tmp/new", 2), ("tmp/old", 0)] {
            batch = batch.put(&(bucket.id, key.to_owned(), UploadId::random()), &upload(day));
        }
        // A record that cannot be read sorts before those that are due, and must not shield them.
        let mut unreadable = Batch::default().put(&(bucket.id, "tmp/bad".to_owned(), UploadId::random()), &upload(0));
        unreadable.writes[0].1 = Some(vec![0xff]);
        catalog.commit(batch.and(unreadable)).await.unwrap();
        let own = Credentials::from_pem(&authority.0.certificate, &authority.issue(&[], EVERY).unwrap()).unwrap();
        let (peers, registry) = (Peers::new(Arc::new(own)), prometheus::Registry::new());
        let control = Control::start(catalog.clone(), peers, crate::Policy::default(), &registry)
            .await
            .unwrap();
        for (day, left) in [
            (2, &["kept", "tmp/new", "tmp/old"][..]),
            (3, &["kept", "tmp/new"]),
            (9, &["kept"]),
        ] {
            control.expire(Time(day * DAY)).await.unwrap();
            let uploads: Vec<_> = catalog.scan::<Upload>(Span::all::<Upload>()).collect().await;
            assert_eq!(
                uploads.iter().flatten().map(|upload| &upload.key.1).collect::<Vec<_>>(),
                left
            );
            assert_eq!(control.setbacks.summary()[0].task, "apply-lifecycle");
        }
    }
}
