//! Applies the buckets' lifecycle rules, at a cost that follows what is due.
//!
//! A bucket is listed when its rules are new to this coordinator, and from then on the feed tells what changes in it.
//! Both fill the `agenda` with the days on which keys may need a `visit`. That only chooses the work: a visit reads its
//! key afresh, and its commits require the rules and the records to be as it read them.

mod agenda;
mod rules;
#[cfg(test)]
mod tests;
mod visit;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use reweave_catalog::{
    Feed, Found, Record, Span,
    records::{Day, StoredBucket, StoredObject, StoredUpload, Time},
};
use reweave_types::BucketId;
use tokio_util::task::AbortOnDropHandle;

use self::{
    agenda::{Agenda, Item, Subject},
    rules::Rules,
    visit::Visit,
};
use crate::{
    error::ControlError,
    failures::{Failures, Pass, Task},
    state::{may_follow, read_hold},
    term::Term,
};

const VISITS_AT_ONCE: usize = 16;
/// A listing makes its visits after each so many records, so that what is due already does not crowd the agenda.
const LISTED_PER_TURN: usize = 1000;
const MOST_PAUSE: Duration = Duration::from_secs(60);

type Buckets = BTreeMap<BucketId, (Found<StoredBucket>, Arc<Rules>)>;

/// Dropping it stops its work.
pub(crate) struct Lifecycle<'a> {
    term: &'a Term,
    failures: &'a Failures,
    day: Day,
    agenda: Arc<Mutex<Agenda>>,
    /// Only while some bucket has rules.
    follower: Mutex<Option<AbortOnDropHandle<()>>>,
}

impl<'a> Lifecycle<'a> {
    pub(crate) fn new(term: &'a Term, failures: &'a Failures, day: Day) -> Self {
        Self {
            term,
            failures,
            day,
            agenda: Arc::new(Mutex::new(Agenda::new(Agenda::BYTES))),
            follower: Mutex::default(),
        }
    }

    fn hour(&self) -> Duration {
        self.day.0 / 24
    }

    /// Between two passes.
    pub(crate) fn pause(&self) -> Duration {
        self.hour().min(MOST_PAUSE)
    }

    /// Does what the rules ask for by `now`, unless there is a hold.
    pub(crate) async fn apply(&self, now: Time) -> Result<(), ControlError> {
        let pass = self.failures.pass(Task::ApplyLifecycle);
        if read_hold(self.term.catalog()).await?.is_some() {
            pass.end();
            return Ok(());
        }
        let buckets = self.buckets_with_rules(&pass).await?;
        let rules = buckets.iter().map(|(&id, (_, rules))| (id, rules.clone()));
        self.agenda.lock().watch(rules.collect());
        // A change that a listing does not see must come by the feed, so that is followed first.
        let is_followed = self.follow(!buckets.is_empty()).await?;

        let round = Round {
            lifecycle: self,
            pass: &pass,
            buckets: &buckets,
            now,
        };
        round.visit_due().await?;
        for (&id, (_, rules)) in &buckets {
            if !self.agenda.lock().begin_listing(id, now, self.hour()) {
                continue;
            }
            let listed = round.list(id, rules).await;
            let mut agenda = self.agenda.lock();
            let has_unreadable = listed.inspect_err(|_| agenda.list_soon(id))?;
            agenda.end_listing(id, has_unreadable, is_followed);
        }
        if !self.agenda.lock().has_unreadable() {
            pass.end();
        }
        Ok(())
    }

    async fn buckets_with_rules(&self, pass: &Pass<'_>) -> Result<Buckets, ControlError> {
        let mut found = Buckets::new();
        let mut buckets = self
            .term
            .catalog()
            .scan::<StoredBucket>(Span::all::<StoredBucket>().narrow());
        while let Some(record) = buckets.next().await {
            if let Some(bucket) = pass.readable(record)?
                && let Some(rules) = Rules::of(&bucket, self.day)
            {
                found.insert(bucket.id, (bucket, Arc::new(rules)));
            }
        }
        Ok(found)
    }

    /// Starts or stops the follower, and returns whether one runs.
    async fn follow(&self, is_wanted: bool) -> Result<bool, ControlError> {
        let catalog = self.term.catalog();
        if !is_wanted {
            *self.follower.lock() = None;
            self.agenda.lock().reached = None;
            return Ok(false);
        }
        if self.follower.lock().as_ref().is_some_and(|task| !task.is_finished()) {
            return Ok(true);
        }
        if !may_follow(catalog).await? {
            return Ok(false);
        }

        let reached = self.agenda.lock().reached;
        let mut feed = None;
        if reached.is_some() {
            feed = catalog.follow(reached).await?;
        }
        if feed.is_none() {
            feed = catalog.follow(None).await?;
            self.agenda.lock().start_afresh(feed.as_ref().map(|feed| feed.after));
        }
        let follower = feed.map(|feed| AbortOnDropHandle::new(tokio::spawn(note_commits(feed, self.agenda.clone()))));
        let is_followed = follower.is_some();
        *self.follower.lock() = follower;
        Ok(is_followed)
    }
}

/// The next pass goes on from where this ends.
async fn note_commits(mut feed: Feed, agenda: Arc<Mutex<Agenda>>) {
    while let Some(Ok(commit)) = feed.commits.next().await {
        agenda.lock().note_commit(&commit);
    }
}

/// One pass.
struct Round<'a> {
    lifecycle: &'a Lifecycle<'a>,
    pass: &'a Pass<'a>,
    buckets: &'a Buckets,
    now: Time,
}

impl Round<'_> {
    /// Puts all that the rules cover on the agenda. True if some record could not be read.
    async fn list(&self, bucket: BucketId, rules: &Rules) -> Result<bool, ControlError> {
        let mut has_unreadable = false;
        for span in rules.upload_spans(bucket) {
            let item = |upload: Found<StoredUpload>| rules.upload_item(&upload);
            has_unreadable |= self.list_span(span, item).await?;
        }
        for span in rules.version_spans(bucket) {
            let mut above = (String::new(), 0);
            let item = |version: Found<StoredObject>| {
                if above.0 != version.name() {
                    above = (version.name().into(), 0);
                }
                let newer = above.1;
                above.1 += u32::from(!version.key.slot.is_latest());
                Some(Item::of_versions(&version.key, rules.due(&version, newer)?))
            };
            has_unreadable |= self.list_span(span, item).await?;
        }
        Ok(has_unreadable)
    }

    async fn list_span<R: Record>(
        &self,
        span: Span,
        mut item_of: impl FnMut(Found<R>) -> Option<Item>,
    ) -> Result<bool, ControlError> {
        let mut has_unreadable = false;
        let mut turns = self.lifecycle.term.catalog().scan::<R>(span).chunks(LISTED_PER_TURN);
        while let Some(records) = turns.next().await {
            for record in records {
                let record = self.pass.readable(record)?;
                has_unreadable |= record.is_none();
                if let Some(item) = record.and_then(&mut item_of) {
                    self.lifecycle.agenda.lock().add(item);
                }
            }
            self.visit_due().await?;
        }
        Ok(has_unreadable)
    }

    /// What comes due meanwhile waits, so a busy feed cannot keep it here.
    async fn visit_due(&self) -> Result<(), ControlError> {
        let due = self.lifecycle.agenda.lock().due(self.now);
        let visits = stream::iter(due).map(Ok);
        visits
            .try_for_each_concurrent(VISITS_AT_ONCE, |item| self.visit(item))
            .await
    }

    /// The item leaves the agenda before its key is read, so that a change during the visit puts it back.
    async fn visit(&self, item: Item) -> Result<(), ControlError> {
        let agenda = &self.lifecycle.agenda;
        let Some((bucket, rules)) = self.buckets.get(&item.bucket) else {
            return Ok(());
        };
        let visit = Visit {
            term: self.lifecycle.term,
            bucket,
            rules,
            name: &item.name,
            now: self.now,
        };
        let mut taken = Taken {
            agenda,
            item: &item,
            next: Some(visit.next_pass()),
        };
        agenda.lock().remove(&item);

        let work = async {
            taken.next = match item.subject {
                Subject::Versions => visit.versions().await?,
                Subject::Uploads => visit.uploads().await?,
            };
            Ok(())
        };
        let path = format!("{}/{}", bucket.key, item.name);
        self.pass.attempt(format!("{path:?}"), work).await
    }
}

/// Puts an item back for its next visit, however this one ends.
struct Taken<'a> {
    agenda: &'a Mutex<Agenda>,
    item: &'a Item,
    next: Option<Time>,
}

impl Drop for Taken<'_> {
    fn drop(&mut self) {
        if let Some(time) = self.next {
            let item = self.item.clone();
            self.agenda.lock().add(Item { time, ..item });
        }
    }
}
