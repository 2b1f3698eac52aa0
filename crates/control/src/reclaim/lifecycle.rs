//! Applies the buckets' lifecycle rules.

use futures::{StreamExt, TryFutureExt};
use reweave_catalog::{
    Batch, Found, Span,
    records::{Bucket, Hold, LifecycleRule, StoredObject, Time, Upload},
};

use crate::{
    error::ControlError,
    failures::{Failures, Pass, Task},
    state::read_hold,
    term::Term,
};

/// Deletes the objects, and aborts the uploads, that lifecycle rules end by `now`. Each deletion requires the
/// bucket's rules to be as they were read, and that there is no hold.
pub(crate) async fn apply_lifecycle(term: &Term, failures: &Failures, now: Time) -> Result<(), ControlError> {
    let pass = failures.pass(Task::ApplyLifecycle);
    if read_hold(term.catalog()).await?.is_some() {
        pass.end();
        return Ok(());
    }
    let mut buckets = term.catalog().scan::<Bucket>(Span::all::<Bucket>().narrow());
    while let Some(record) = buckets.next().await {
        let Some(bucket) = pass.readable(record)? else { continue };
        for rule in bucket.lifecycle.iter().filter(|rule| rule.enabled) {
            apply_rule(term, &pass, &bucket, rule, now).await?;
        }
    }
    pass.end();
    Ok(())
}

async fn apply_rule(
    term: &Term,
    pass: &Pass<'_>,
    bucket: &Found<Bucket>,
    rule: &LifecycleRule,
    now: Time,
) -> Result<(), ControlError> {
    let catalog = term.catalog();
    let is_due = |time: Option<Time>| time.is_some_and(|time| time <= now);
    let commit = |name: &str, batch: Batch| {
        let path = format!("{}/{name}", bucket.key);
        let batch = batch.unchanged(bucket).expect::<Hold>(&(), None);
        pass.attempt(format!("{path:?}"), term.commit(batch).map_ok(drop))
    };

    let mut uploads = catalog.scan::<Upload>(Span::text::<Upload>(&bucket.id, &rule.prefix));
    while let Some(record) = uploads.next().await {
        let Some(upload) = pass.readable(record)? else { continue };
        if is_due(rule.aborts(upload.name(), &upload)) {
            commit(upload.name(), upload.end(Vec::new())).await?;
        }
    }

    if rule.expiry.is_none() {
        return Ok(());
    }
    let mut objects = catalog.scan::<StoredObject>(Span::text::<StoredObject>(&bucket.id, &rule.prefix));
    while let Some(record) = objects.next().await {
        let Some(object) = pass.readable(record)? else { continue };
        if is_due(rule.expires_stored(object.name(), &object)) {
            commit(object.name(), Batch::default().remove(&object).and(object.remains())).await?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use reweave_catalog::{Catalog, Embedded, records::Attributes};
    use reweave_types::UploadId;

    use super::*;

    #[tokio::test]
    async fn an_upload_is_aborted_only_under_the_prefix_and_only_once_it_is_due_and_not_held() {
        const DAY: u64 = 86_400_000;
        let catalog = Catalog::new(Embedded::in_memory().unwrap());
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
        let (_key, value) = &mut unreadable.writes[0];
        *value = Some(vec![0xff]);
        catalog.commit(batch.and(unreadable)).await.unwrap();

        let term = Term::take_over(catalog.clone()).await.unwrap();
        let failures = Failures::default();
        let hold = Batch::default().put(&(), &Hold::new("it was restored"));
        catalog.commit(hold).await.unwrap();
        apply_lifecycle(&term, &failures, Time(9 * DAY)).await.unwrap();
        crate::state::end_hold(&term).await.unwrap();

        for (day, left) in [
            (2, &["kept", "tmp/new", "tmp/old"][..]),
            (3, &["kept", "tmp/new"]),
            (9, &["kept"]),
        ] {
            apply_lifecycle(&term, &failures, Time(day * DAY)).await.unwrap();
            let uploads: Vec<_> = catalog.scan::<Upload>(Span::all::<Upload>()).collect().await;
            let names: Vec<_> = uploads.iter().flatten().map(|upload| upload.name()).collect();
            assert_eq!(names, left);
            assert_eq!(failures.summary()[0].task, "apply-lifecycle");
        }
    }
}
