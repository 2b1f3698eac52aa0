//! Does what is due to one key, and says when more will be.

use futures::TryStreamExt;
use reweave_catalog::{
    Batch, Found, Latest, Removable, Span,
    records::{Bypass, Hold, Slot, StoredBucket, StoredObject, StoredUpload, Time},
};

use super::rules::Rules;
use crate::{error::ControlError, term::Term};

pub(super) struct Visit<'a> {
    pub(super) term: &'a Term,
    pub(super) bucket: &'a Found<StoredBucket>,
    pub(super) rules: &'a Rules,
    pub(super) name: &'a str,
    pub(super) now: Time,
}

/// When a key's next visit is due, if ever.
type Next = Option<Time>;

fn earlier(a: Next, b: Next) -> Next {
    a.into_iter().chain(b).min()
}

impl Visit<'_> {
    pub(super) fn next_pass(&self) -> Time {
        Time(self.now.0.saturating_add(1))
    }

    fn is_due(&self, time: Next) -> bool {
        time.is_some_and(|time| time <= self.now)
    }

    /// If something has changed meanwhile, the next pass looks again. So it does if there is no room for a marker, since
    /// the deletes that make room must go on.
    async fn commit(&self, batch: Batch) -> Result<Next, ControlError> {
        let batch = batch.unchanged(self.bucket).expect::<Hold>(&(), None);
        match self.term.commit(batch).await {
            Ok(Some(_)) => Ok(None),
            Err(error) if !error.is_full() => Err(error),
            Ok(None) | Err(_) => Ok(Some(self.next_pass())),
        }
    }

    pub(super) async fn uploads(&self) -> Result<Next, ControlError> {
        let of_key = Span::under::<StoredUpload>(&(self.bucket.id, self.name.to_owned()));
        let mut uploads = self.term.catalog().scan::<StoredUpload>(of_key);
        let mut next = None;
        while let Some(upload) = uploads.try_next().await? {
            let mut due = self.rules.upload_item(&upload).map(|item| item.time);
            if self.is_due(due) {
                due = self.commit(upload.end(Vec::new())).await?;
            }
            next = earlier(next, due);
        }
        Ok(next)
    }

    pub(super) async fn versions(&self) -> Result<Next, ControlError> {
        let catalog = self.term.catalog();
        let latest = Latest::read(catalog, self.bucket, self.name).await?;
        let Some(version) = &latest.version else {
            return Ok(None);
        };
        let of_past = self.past_versions(version).await?;

        let due = self.rules.due(version, 0);
        if !self.is_due(due) {
            return Ok(earlier(due, of_past));
        }
        let batch = match version.key.slot {
            Slot::Current => Some(latest.delete(catalog, self.bucket).await?.0),
            _ => self.removal(version).await?,
        };
        // A marker that is not alone is visited again when a version under it goes.
        let Some(batch) = batch else { return Ok(of_past) };
        Ok(earlier(self.commit(batch).await?, of_past))
    }

    async fn past_versions(&self, latest: &Found<StoredObject>) -> Result<Next, ControlError> {
        if !self.bucket.has_versions() || !self.rules.end_past_versions_of(self.name) {
            return Ok(None);
        }
        let mut past = self.term.catalog().scan::<StoredObject>(latest.key.all_past());
        let mut newer = 0;
        let mut next = None;
        while let Some(version) = past.try_next().await? {
            let due = self.rules.due(&version, newer);
            if self.is_due(due)
                && let Some(removal) = self.removal(&version).await?
            {
                next = earlier(next, self.commit(removal).await?);
            } else {
                next = earlier(next, due.map(|due| due.max(self.next_pass())));
                newer += 1;
            }
        }
        Ok(next)
    }

    /// `None` if it is locked, or if an older version would take its place.
    async fn removal(&self, version: &Found<StoredObject>) -> Result<Option<Batch>, ControlError> {
        match Removable::check(self.bucket, version, self.now, Bypass::Nothing) {
            Ok(removable) => Ok(removable.batch_without_heir(self.term.catalog()).await?),
            Err(_) => Ok(None),
        }
    }
}
