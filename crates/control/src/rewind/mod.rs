//! Rewinds: jobs that make a bucket's versions of some earlier time current again. They add versions and remove none.
//!
//! A rewind's record is all of its state. Each step takes a `survey` of the next keys, has each of them `restore`d, and
//! saves the last one's name. Every commit requires that record, so deleting it cancels the job at once. A step that is
//! made again finds its keys restored already.

mod model;
mod restore;
mod survey;

use std::{convert::Infallible, sync::Arc, time::Duration};

use futures::{StreamExt, TryStreamExt, stream};
use reweave_catalog::{
    Batch, CatalogError, Found, Record, Span, Table, VersionScan,
    records::{StoredBucket, Time, Versioning},
};
use reweave_datapath::{Gateway, Peers};
use reweave_types::BucketId;
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, Notify};

pub use self::model::{Rewind, RewindSpec, Tally};
use self::{
    restore::{Outcome, Restorer},
    survey::{Survey, next_keys},
};
use crate::{
    error::ControlError,
    job::{Phase, check_name},
    state::Fullness,
    term::Term,
};

const KEYS_AT_ONCE: usize = 16;
const PAUSE_WHILE_FULL: Duration = Duration::from_secs(1);
const MAX_UNFINISHED: usize = 16;
const KEEP_FINISHED: usize = 16;
/// The longest key.
const MAX_PREFIX_BYTES: usize = 1024;

/// The rewind is JSON, so that it can gain fields without a migration.
#[derive(Serialize, Deserialize)]
struct Stored {
    bucket: BucketId,
    rewind: String,
}

impl Record for Stored {
    const TABLE: Table = Table::Cluster;
    const SECTION: Option<&str> = Some("rewinds");
    type Key = String;
}

impl Stored {
    fn new(bucket: BucketId, rewind: &Rewind) -> Result<Self, ControlError> {
        let rewind = serde_json::to_string(rewind).map_err(|error| ControlError::Invalid(error.to_string()))?;
        Ok(Self { bucket, rewind })
    }
}

type Loaded = (Found<Stored>, Rewind);

pub(crate) struct Rewinds {
    term: Term,
    peers: Peers,
    fullness: Arc<Fullness>,
    /// Held while one is added, so that no bucket gets two at once.
    adding: Mutex<()>,
    added: Notify,
}

/// What an administrator asks for.
impl Rewinds {
    pub(crate) fn new(term: &Term, peers: &Peers, fullness: &Arc<Fullness>) -> Self {
        Self {
            term: term.clone(),
            peers: peers.clone(),
            fullness: fullness.clone(),
            adding: Mutex::default(),
            added: Notify::new(),
        }
    }

    /// The most recently changed come last. One that cannot be read is left out, since another can do the same.
    async fn load(&self) -> Result<Vec<Loaded>, ControlError> {
        let mut loaded = Vec::new();
        let mut records = self.term.catalog().scan::<Stored>(Span::all::<Stored>().narrow());
        while let Some(record) = records.next().await {
            match record.and_then(parse) {
                Ok(one) => loaded.push(one),
                Err(error @ CatalogError::Unreadable(_)) => tracing::error!("going on without a rewind: {error}"),
                Err(error) => return Err(error.into()),
            }
        }
        loaded.sort_by_key(|(found, _)| found.revision);
        Ok(loaded)
    }

    pub(crate) async fn all(&self) -> Result<Vec<Rewind>, ControlError> {
        Ok(self.load().await?.into_iter().map(|(_, rewind)| rewind).collect())
    }

    pub(crate) async fn get(&self, name: &str) -> Result<Rewind, ControlError> {
        let found = self.term.catalog().get::<Stored>(&name.into()).await?;
        let found = found.ok_or_else(|| ControlError::NotFound(format!("there is no job {name:?}")))?;
        let (_, mut rewind) = parse(found)?;
        rewind.waiting = self.fullness.refusal().filter(|_| rewind.adds_records());
        Ok(rewind)
    }

    pub(crate) async fn cancel(&self, name: &str) -> Result<(), ControlError> {
        self.get(name).await?;
        self.term
            .commit(Batch::default().delete::<Stored>(&name.into()))
            .await?;
        Ok(())
    }

    /// Asking again for the same changes nothing.
    pub(crate) async fn start(&self, name: &str, spec: RewindSpec) -> Result<Rewind, ControlError> {
        let _turn = self.adding.lock().await;
        let others = self.all().await?;
        if let Some(same) = others.iter().find(|other| other.name == name && other.spec == spec) {
            self.added.notify_one();
            return Ok(same.clone());
        }
        let bucket = self.versioned_bucket(&spec.bucket).await?;
        check_request(name, &spec, &others).map_err(ControlError::Invalid)?;

        let rewind = Rewind {
            name: name.into(),
            spec,
            started: Time::now().to_string(),
            ..Rewind::default()
        };
        // Its own versions must be dated after its start, or a rewind to that would keep them.
        tokio::time::sleep(Duration::from_millis(1)).await;

        let mut batch = Batch::default().put(&rewind.name, &Stored::new(bucket.id, &rewind)?);
        let finished = others.iter().rev().filter(|other| other.phase.has_ended());
        for old in finished.skip(KEEP_FINISHED) {
            batch = batch.delete::<Stored>(&old.name);
        }
        // A commit whose answer is lost may have been made.
        let committed = self.term.commit(batch).await;
        self.added.notify_one();
        committed.map(|_| rewind)
    }

    async fn versioned_bucket(&self, name: &str) -> Result<Found<StoredBucket>, ControlError> {
        let bucket = self.term.catalog().get::<StoredBucket>(&name.into()).await?;
        let bucket = bucket.ok_or_else(|| ControlError::NotFound(format!("there is no bucket {name:?}")))?;
        let why = match bucket.versioning() {
            Some(Versioning::Enabled) => return Ok(bucket),
            Some(Versioning::Suspended) => "its versioning is suspended, so a rewind would replace versions; enable it",
            None => "it has never had versioning, so it has no earlier versions",
        };
        Err(ControlError::Invalid(format!("cannot rewind bucket {name}: {why}")))
    }
}

fn parse(found: Found<Stored>) -> Result<Loaded, CatalogError> {
    match serde_json::from_str(&found.rewind) {
        Ok(rewind) => Ok((found, rewind)),
        Err(error) => Err(CatalogError::Unreadable(format!("rewind {}: {error}", found.key))),
    }
}

fn check_request(name: &str, spec: &RewindSpec, others: &[Rewind]) -> Result<(), String> {
    check_name(name)?;
    let now = Time::now();
    if spec.to.parse::<Time>()? > now {
        return Err(format!("{} is in the future; the coordinator's time is {now}", spec.to));
    }
    if spec.prefix.len() > MAX_PREFIX_BYTES {
        return Err(format!("a prefix has at most {MAX_PREFIX_BYTES} bytes"));
    }
    if others.iter().any(|other| other.name == name) {
        return Err(format!("job {name} exists, and cannot be changed"));
    }

    let unfinished = Vec::from_iter(others.iter().filter(|other| !other.phase.has_ended()));
    let clashes = |other: &&&Rewind| other.spec.bucket == spec.bucket && !other.spec.dry_run && !spec.dry_run;
    match unfinished.iter().find(clashes) {
        Some(other) => Err(format!(
            "job {} is rewinding that bucket; wait for it, or cancel it",
            other.name
        )),
        None if unfinished.len() >= MAX_UNFINISHED => {
            Err(format!("{MAX_UNFINISHED} rewinds are unfinished; wait for one"))
        }
        None => Ok(()),
    }
}

/// Running them.
impl Rewinds {
    /// Takes steps of the unfinished ones in turn, and makes no call while there are none.
    pub(crate) async fn run(&self, is_well: impl Fn()) -> Result<Infallible, ControlError> {
        loop {
            let mut unfinished = self.load().await?;
            unfinished.retain(|(_, rewind)| !rewind.phase.has_ended());
            is_well();
            if unfinished.is_empty() {
                self.added.notified().await;
                continue;
            }
            // Like an upload, it must leave the last of the catalogue's room to repair.
            unfinished.retain(|(_, rewind)| !(rewind.adds_records() && self.fullness.is_full()));
            if unfinished.is_empty() {
                tokio::time::sleep(PAUSE_WHILE_FULL).await;
                continue;
            }
            let gateway = Gateway::new("rewind", self.term.catalog().clone(), self.peers.clone());
            for (found, mut rewind) in unfinished {
                match self.step(&gateway, &found, &mut rewind).await {
                    Err(error) if error.stops_everything() => return Err(error),
                    Err(error) => {
                        rewind.phase = Phase::Failed;
                        rewind.message = error.to_string();
                    }
                    Ok(()) => {}
                }
                let saved = Batch::default().replace(&found, &Stored::new(found.bucket, &rewind)?);
                self.term.commit(saved).await?;
            }
        }
    }

    async fn step(&self, gateway: &Gateway, found: &Found<Stored>, rewind: &mut Rewind) -> Result<(), ControlError> {
        let spec = &rewind.spec;
        let time = spec.to.parse().map_err(|why: &str| ControlError::Invalid(why.into()))?;
        let bucket = self.versioned_bucket(&spec.bucket).await?;
        if bucket.id != found.bucket {
            return Err(ControlError::Invalid("its bucket was deleted".into()));
        }
        let mut scan = VersionScan::new(bucket.id, &spec.prefix);
        if let Some(last) = &rewind.last_key {
            scan.skip_through(last, 0);
        }
        let surveys = next_keys(self.term.catalog(), scan, time).await?;

        let restorer = Restorer {
            term: &self.term,
            gateway,
            bucket: &bucket,
            guard: Batch::default().unchanged(&bucket).unchanged(found),
            is_dry_run: spec.dry_run,
        };
        let restores = Vec::from_iter(surveys.iter().map(|survey| restorer.restore(survey)));
        let outcomes: Vec<Outcome> = stream::iter(restores).buffered(KEYS_AT_ONCE).try_collect().await?;

        rewind.phase = match (surveys.is_empty(), rewind.failed.count) {
            (false, _) => Phase::Running,
            (true, 0) => Phase::Succeeded,
            (true, _) => Phase::Failed,
        };
        for (survey, outcome) in surveys.iter().zip(outcomes) {
            if !count(rewind, survey, outcome) {
                break;
            }
        }
        Ok(())
    }
}

/// False if the next step must begin with this key.
fn count(rewind: &mut Rewind, survey: &Survey, outcome: Outcome) -> bool {
    let name = survey.name();
    match outcome {
        Outcome::Interrupted => return false,
        Outcome::Unchanged => {}
        Outcome::Deleted => rewind.deleted.add(name),
        Outcome::Restored { bytes } => {
            rewind.restored.add(name);
            rewind.bytes = rewind.bytes.saturating_add(bytes);
        }
        Outcome::Failed(why) => {
            rewind.failed.add(name);
            if rewind.message.is_empty() {
                rewind.message = format!("cannot restore {name:?}: {why}");
            }
        }
    }
    if !survey.is_certain() {
        rewind.uncertain.add(name);
    }
    rewind.keys = rewind.keys.saturating_add(1);
    rewind.last_key = Some(name.into());
    true
}
