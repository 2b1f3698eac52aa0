use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use async_trait::async_trait;
use reweave_catalog::{
    Batch, Catalog, CatalogError, Embedded, Entry, Latest, Revision, Store, Table, VersionScan,
    records::{
        Attributes, Body, Bucket, Expiry, HistoryActions, Hold, LifecycleRule, Lock, LockMode, ObjectKey, Retention,
        Rule, Upload, Versioning,
    },
};
use reweave_types::UploadId;

use super::*;

const DAY: u64 = 86_400_000;

/// Counts the objects' records that are read, and can be made to take nothing but deletes.
struct Counting {
    store: Embedded,
    reads: Arc<AtomicUsize>,
    is_full: Arc<AtomicBool>,
}

impl Counting {
    fn count<'a>(&self, entries: impl IntoIterator<Item = &'a Entry>) {
        let objects = entries.into_iter().filter(|entry| entry.key[0] == Table::Object as u8);
        self.reads.fetch_add(objects.count(), Relaxed);
    }
}

#[async_trait]
impl Store for Counting {
    async fn get(&self, key: &[u8]) -> Result<Option<Entry>, CatalogError> {
        self.store.get(key).await.inspect(|entry| self.count(entry))
    }

    async fn range(&self, span: &Span, limit: usize) -> Result<Vec<Entry>, CatalogError> {
        self.store
            .range(span, limit)
            .await
            .inspect(|entries| self.count(entries))
    }

    async fn commit(&self, batch: Batch) -> Result<Option<Revision>, CatalogError> {
        if self.is_full.load(Relaxed) && batch.writes.iter().any(|(_, value)| value.is_some()) {
            return Err(CatalogError::full("it takes only deletes"));
        }
        self.store.commit(batch).await
    }

    async fn revision(&self) -> Result<Revision, CatalogError> {
        self.store.revision().await
    }

    async fn dump(&self, pages: tokio::sync::mpsc::Sender<Vec<Entry>>) -> Result<(), CatalogError> {
        self.store.dump(pages).await
    }

    fn has_feed(&self) -> bool {
        true
    }

    async fn follow(&self, after: Option<Revision>) -> Result<Option<Feed>, CatalogError> {
        self.store.follow(after).await
    }
}

fn rule(prefix: &str) -> Rule {
    let basic = LifecycleRule {
        id: format!("for {prefix}"),
        enabled: true,
        prefix: prefix.into(),
        bare_prefix: false,
        tags: Default::default(),
        larger_than: None,
        smaller_than: None,
        expiry: None,
        abort_uploads_after_days: None,
    };
    let history = HistoryActions::default();
    Rule { basic, history }
}

fn expiring(prefix: &str, days: u32) -> Rule {
    let mut rule = rule(prefix);
    rule.basic.expiry = Some(Expiry::AfterDays(days));
    rule
}

fn of_history(past_days: Option<u32>, past_kept: Option<u32>, lone_markers: Option<bool>) -> Rule {
    let history = HistoryActions {
        past_days,
        past_kept,
        lone_markers,
    };
    Rule { history, ..rule("") }
}

struct Rig {
    catalog: Catalog,
    term: Term,
    failures: Failures,
    bucket: StoredBucket,
    reads: Arc<AtomicUsize>,
    is_full: Arc<AtomicBool>,
}

impl Rig {
    async fn new(versioning: Option<Versioning>, rules: &[Rule]) -> Self {
        let reads = Arc::<AtomicUsize>::default();
        let is_full = Arc::<AtomicBool>::default();
        let catalog = Catalog::new(Counting {
            store: Embedded::in_memory().unwrap(),
            reads: reads.clone(),
            is_full: is_full.clone(),
        });
        let mut bucket = StoredBucket::from(Bucket::new(String::new(), String::new(), String::new()));
        versioning
            .into_iter()
            .for_each(|mode| bucket.set_versioning(mode).unwrap());
        let rig = Self {
            term: Term::take_over(catalog.clone()).await.unwrap(),
            catalog,
            failures: Failures::default(),
            bucket,
            reads,
            is_full,
        };
        rig.set_rules(rules).await;
        rig
    }

    async fn set_rules(&self, rules: &[Rule]) {
        let mut bucket = self.bucket.clone();
        bucket.set_rules(rules).unwrap();
        self.commit(Batch::default().put(&"data".to_owned(), &bucket)).await;
    }

    fn lifecycle(&self) -> Lifecycle<'_> {
        Lifecycle::new(&self.term, &self.failures, Day::default())
    }

    async fn commit(&self, batch: Batch) {
        self.catalog.commit(batch).await.unwrap().unwrap();
    }

    /// Its size tells it from the key's other versions. One of 0 is a marker.
    async fn put(&self, name: &str, size: u64, lock: Lock) {
        let mut object = StoredObject::new(size, [0; 16], if size == 0 { Body::Marker } else { Body::Empty });
        object.lock = lock;
        let latest = Latest::read(&self.catalog, &self.bucket, name).await.unwrap();
        self.commit(latest.push(&self.catalog, &self.bucket, object).await.unwrap().batch())
            .await;
    }

    async fn put_all(&self, name: &str, sizes: impl IntoIterator<Item = u64>) {
        for size in sizes {
            self.put(name, size, Lock::default()).await;
        }
    }

    /// Of each key, newest first.
    async fn sizes(&self) -> Vec<u64> {
        let versions = VersionScan::new(self.bucket.id, "")
            .next_page(&self.catalog, 10_000)
            .await;
        versions.unwrap().iter().map(|version| version.size).collect()
    }

    /// Makes passes so many days from now, until one changes nothing. Returns the records that they have read.
    async fn apply(&self, lifecycle: &Lifecycle<'_>, days: u64) -> usize {
        self.reads.store(0, Relaxed);
        loop {
            let revision = self.catalog.revision().await.unwrap();
            while lifecycle
                .agenda
                .lock()
                .reached
                .is_some_and(|reached| reached < revision)
            {
                tokio::task::yield_now().await;
            }
            lifecycle.apply(Time(Time::now().0 + days * DAY)).await.unwrap();
            if self.catalog.revision().await.unwrap() == revision {
                return self.reads.load(Relaxed);
            }
        }
    }
}

#[tokio::test]
async fn an_object_gets_a_marker_and_then_its_versions_and_at_last_the_marker_go() {
    let rules = [expiring("tmp/", 2), of_history(Some(10), None, None)];
    let rig = Rig::new(Some(Versioning::Enabled), &rules).await;
    let lifecycle = rig.lifecycle();
    rig.put_all("kept", [1, 2]).await;
    rig.apply(&lifecycle, 0).await;
    rig.put_all("tmp/a", [3, 4]).await;

    for (days, left) in [
        (1, &[2, 1, 4, 3][..]),
        (4, &[2, 1, 0, 4, 3]),
        (9, &[2, 1, 0, 4, 3]),
        (12, &[2]),
    ] {
        rig.apply(&lifecycle, days).await;
        assert_eq!(rig.sizes().await, left, "after {days} days");
    }
}

#[tokio::test]
async fn markers_that_find_no_room_hold_up_no_delete() {
    let rules = [expiring("a", 1), of_history(Some(1), None, None)];
    let rig = Rig::new(Some(Versioning::Enabled), &rules).await;
    let lifecycle = rig.lifecycle();
    rig.put_all("a", [1]).await;
    rig.put_all("b", [2, 3]).await;
    rig.is_full.store(true, Relaxed);
    rig.apply(&lifecycle, 3).await;
    assert_eq!(rig.sizes().await, [1, 3]);

    rig.is_full.store(false, Relaxed);
    rig.apply(&lifecycle, 4).await;
    assert_eq!(rig.sizes().await, [3]);
}

#[tokio::test]
async fn the_newest_past_versions_stay_until_newer_ones_come() {
    let rig = Rig::new(Some(Versioning::Enabled), &[of_history(Some(1), Some(2), None)]).await;
    let lifecycle = rig.lifecycle();
    rig.put_all("key", 1..=5).await;
    rig.apply(&lifecycle, 3).await;
    assert_eq!(rig.sizes().await, [5, 4, 3]);
    assert_eq!(rig.apply(&lifecycle, 4).await, 0);

    rig.put_all("key", [6]).await;
    rig.apply(&lifecycle, 4).await;
    assert_eq!(rig.sizes().await, [6, 5, 4]);
}

#[tokio::test]
async fn a_locked_version_and_the_marker_over_it_wait_for_the_lock() {
    let rig = Rig::new(Some(Versioning::Enabled), &[of_history(Some(1), None, Some(true))]).await;
    let lifecycle = rig.lifecycle();
    let retention = Some(Retention {
        mode: LockMode::Governance,
        until: Time(Time::now().0 + 10 * DAY),
    });
    for (size, retention, legal_hold) in [
        (1, None, Some(true)),
        (2, retention, None),
        (3, None, None),
        (0, None, None),
    ] {
        rig.put("key", size, Lock { retention, legal_hold }).await;
    }
    for (days, left) in [(9, &[0, 2, 1][..]), (12, &[0, 1]), (1000, &[0, 1])] {
        rig.apply(&lifecycle, days).await;
        assert_eq!(rig.sizes().await, left, "after {days} days");
    }

    let past = ObjectKey::current(rig.bucket.id, "key").all_past();
    let mut held = rig.catalog.page::<StoredObject>(&past, 1).await.unwrap().remove(0);
    held.record.lock.legal_hold = Some(false);
    rig.commit(Batch::default().put(&held.key, &held.record)).await;
    rig.apply(&lifecycle, 1000).await;
    assert_eq!(rig.sizes().await, [0; 0]);
}

#[tokio::test]
async fn a_pass_reads_only_what_is_due_until_the_rules_change() {
    let mut soon = expiring("", 1);
    soon.basic.id = "large".into();
    soon.basic.larger_than = Some(1);
    let rig = Rig::new(None, &[soon, expiring("", 100)]).await;
    let lifecycle = rig.lifecycle();
    for number in 0..300 {
        rig.put_all(&format!("{number:03}"), [1 + u64::from(number % 100 == 0)])
            .await;
    }
    assert_eq!(rig.apply(&lifecycle, 0).await, 300);
    assert_eq!(rig.apply(&lifecycle, 0).await, 0);
    rig.put_all("later", [2]).await;
    assert_eq!(rig.apply(&lifecycle, 3).await, 4);
    assert_eq!(rig.sizes().await, [1; 297]);

    rig.set_rules(&[expiring("1", 1)]).await;
    assert_eq!(rig.apply(&lifecycle, 3).await, 2 * 99);
    assert_eq!(rig.sizes().await, [1; 198]);
}

#[tokio::test]
async fn what_does_not_fit_the_agenda_or_was_missed_by_the_feed_is_found_by_a_listing() {
    let rig = Rig::new(None, &[expiring("a", 2), expiring("b", 5), expiring("c", 9)]).await;
    let lifecycle = rig.lifecycle();
    *lifecycle.agenda.lock() = Agenda::new(2000);
    for number in 0..40 {
        rig.put_all(&format!("a{number}"), [1]).await;
        rig.put_all(&format!("b{number}"), [2]).await;
    }
    rig.apply(&lifecycle, 0).await;
    assert_eq!(rig.apply(&lifecycle, 1).await, 0);
    rig.apply(&lifecycle, 4).await;
    assert_eq!(rig.sizes().await, [2; 40]);
    rig.apply(&lifecycle, 7).await;
    assert_eq!(rig.sizes().await, [0; 0]);

    *lifecycle.follower.lock() = None;
    lifecycle.agenda.lock().reached = None;
    rig.put_all("c", [3]).await;
    rig.apply(&lifecycle, 11).await;
    assert_eq!(rig.sizes().await, [0; 0]);
}

#[tokio::test]
async fn an_upload_is_aborted_only_under_the_prefix_and_only_once_it_is_due_and_not_held() {
    let mut aborting = rule("tmp/");
    aborting.basic.abort_uploads_after_days = Some(2);
    let rig = Rig::new(None, &[aborting]).await;
    let started = |key: &str, day: u64| {
        let upload = Upload {
            started: Time(day * DAY + 1),
            attributes: Attributes::default(),
            checksum: None,
        };
        Batch::default().put(&(rig.bucket.id, key.to_owned(), UploadId::random()), &upload)
    };
    // A record that cannot be read sorts before those that are due, and must not shield them.
    let mut unreadable = started("tmp/bad", 0);
    let (_key, value) = &mut unreadable.writes[0];
    *value = Some(vec![0xff]);
    for batch in [
        unreadable,
        started("kept", 0),
        started("tmp/new", 2),
        started("tmp/old", 0),
    ] {
        rig.commit(batch).await;
    }

    let lifecycle = rig.lifecycle();
    rig.commit(Batch::default().put(&(), &Hold::new("it was restored")))
        .await;
    lifecycle.apply(Time(9 * DAY)).await.unwrap();
    crate::state::end_hold(&rig.term).await.unwrap();

    for (day, left) in [
        (2, &["kept", "tmp/new", "tmp/old"][..]),
        (3, &["kept", "tmp/new"]),
        (9, &["kept"]),
    ] {
        lifecycle.apply(Time(day * DAY)).await.unwrap();
        let uploads: Vec<_> = rig
            .catalog
            .scan::<StoredUpload>(Span::all::<StoredUpload>())
            .collect()
            .await;
        let names: Vec<_> = uploads.iter().flatten().map(|upload| upload.name()).collect();
        assert_eq!(names, left);
        assert_eq!(rig.failures.summary()[0].task, "apply-lifecycle");
    }
}
