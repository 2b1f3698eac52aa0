//! Which versions of the master keys are in use, and the rewrapping of data keys under the current ones.
//!
//! Each record is swapped only if it is as it was read, and no chunk is touched. So it is safe beside any other work, and
//! can be stopped anywhere.

use std::{collections::BTreeMap, sync::Arc};

use futures::{StreamExt, stream};
use parking_lot::RwLock;
use reweave_catalog::{
    Batch, Entry, Found, Record, Span,
    records::{Envelope, KeyName, KeyVersion, MasterKey, StoredObject, StoredUpload},
};
use reweave_encryption::MasterKeys;
use serde::{Deserialize, Serialize};

use crate::{error::ControlError, refill::is_of, term::Term, usage::Usage};

/// Records that one step reads.
const STEP: usize = 1000;
const AT_ONCE: usize = 16;

/// One version of a master key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MasterKeyUse {
    pub name: String,
    pub version: String,
    /// The versions of objects, and the unfinished uploads, that cannot be read without it.
    pub objects: u64,
    /// Whether it is the one that wraps now. `None` if the coordinator cannot use the key.
    pub current: Option<bool>,
}

/// What one step of a rewrap has done.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Rewrapped {
    pub rewrapped: u64,
    pub failed: u64,
    /// Why the first of those has.
    pub failure: Option<String>,
    /// Where the next step begins, unless this was the last.
    pub next: Option<String>,
}

pub(crate) struct Rewrapper {
    term: Term,
    usage: Arc<Usage>,
    keys: RwLock<MasterKeys>,
}

/// The current version of each key that is in use, or why it has none.
type Current = BTreeMap<String, Result<KeyVersion, String>>;

impl Rewrapper {
    pub(crate) fn new(term: &Term, usage: &Arc<Usage>) -> Self {
        Self {
            term: term.clone(),
            usage: usage.clone(),
            keys: RwLock::default(),
        }
    }

    pub(crate) fn set_keys(&self, keys: MasterKeys) {
        *self.keys.write() = keys;
    }

    fn keys(&self) -> MasterKeys {
        self.keys.read().clone()
    }

    pub(crate) async fn current_version(&self, key: &MasterKey) -> Result<KeyVersion, String> {
        self.keys()
            .current_version(key)
            .await
            .map_err(|error| error.to_string())
    }

    async fn current_versions<'a>(&self, names: impl Iterator<Item = &'a str>) -> Current {
        let mut current = Current::new();
        for name in names {
            if let (false, Ok(valid)) = (current.contains_key(name), name.parse::<KeyName>()) {
                current.insert(name.into(), self.current_version(&valid.into()).await);
            }
        }
        current
    }

    pub(crate) async fn in_use(&self) -> Result<Vec<MasterKeyUse>, ControlError> {
        super::require_second_format(self.term.catalog(), "encryption").await?;
        let wrapped = self.usage.wrapped().await?;
        let names = Vec::from_iter(wrapped.iter().map(|((name, _), _)| name.as_str()));
        let current = self.current_versions(names.into_iter()).await;
        let listed = wrapped.into_iter().map(|((name, version), objects)| MasterKeyUse {
            current: current
                .get(&name)
                .and_then(|found| Some(*found.as_ref().ok()? == version)),
            version: version.to_string(),
            name,
            objects,
        });
        Ok(listed.collect())
    }

    /// `from` is the last step's `next`.
    pub(crate) async fn step(&self, from: Option<&str>) -> Result<Rewrapped, ControlError> {
        let invalid = |_| ControlError::Invalid("that is not where a step of a rewrap ended".into());
        let from = hex::decode(from.unwrap_or_default()).map_err(invalid)?;
        let uploads = Span::all::<StoredUpload>();
        let mut span = if from >= uploads.start {
            uploads.clone()
        } else {
            Span::all::<StoredObject>()
        };
        span.start = span.start.max(from);

        let entries = self.term.catalog().store().range(&span, STEP).await?;
        let next = match entries.last() {
            Some(last) if entries.len() == STEP => Some(span.past(last).start),
            _ => (span.start < uploads.start).then_some(uploads.start),
        };
        let records = Vec::from_iter(entries.into_iter().filter_map(Encrypted::of));
        let names = Vec::from_iter(records.iter().map(|record| record.master.name()));
        let current = self.current_versions(names.into_iter()).await;

        let mut step = Rewrapped {
            next: next.map(hex::encode),
            ..Rewrapped::default()
        };
        let rewraps = Vec::from_iter(records.into_iter().map(|record| self.rewrap(record, &current)));
        let mut outcomes = stream::iter(rewraps).buffer_unordered(AT_ONCE);
        while let Some(outcome) = outcomes.next().await {
            match outcome {
                Ok(is_done) => step.rewrapped += u64::from(is_done),
                Err(error) if error.stops_everything() => return Err(error),
                Err(error) => {
                    step.failed += 1;
                    step.failure.get_or_insert(error.to_string());
                }
            }
        }
        Ok(step)
    }

    /// False if it needs none, or has changed meanwhile.
    async fn rewrap(&self, record: Encrypted, current: &Current) -> Result<bool, ControlError> {
        let current = current.get(record.master.name()).cloned().transpose();
        if current.map_err(ControlError::Invalid)? == Some(record.version) {
            return Ok(false);
        }
        let envelope = self.keys().rewrap(&record.envelope).await;
        let envelope = envelope.map_err(|error| ControlError::Invalid(error.to_string()))?;
        Ok(self.term.commit((record.swap)(envelope)).await?.is_some())
    }
}

/// An object or an upload whose data key a master key wraps.
struct Encrypted {
    envelope: Envelope,
    master: MasterKey,
    version: KeyVersion,
    swap: Box<dyn FnOnce(Envelope) -> Batch + Send + Sync>,
}

impl Encrypted {
    fn of(entry: Entry) -> Option<Self> {
        if is_of::<StoredUpload>(&entry.key) {
            return Self::within::<StoredUpload>(entry, |upload| upload.envelope.as_mut());
        }
        Self::within::<StoredObject>(entry, |object| Some(&mut object.encryption.as_mut()?.envelope))
    }

    fn within<R: Record>(entry: Entry, find: fn(&mut R) -> Option<&mut Envelope>) -> Option<Self>
    where
        R::Key: Send + Sync,
    {
        let mut found = Found::<R>::try_from(entry).ok()?;
        let envelope = find(&mut found.record)?.clone();
        let (master, version) = envelope.master.clone()?;
        let swap = move |new| {
            if let Some(envelope) = find(&mut found.record) {
                *envelope = new;
            }
            Batch::default().replace(&found, &found.record)
        };
        Some(Self {
            envelope,
            master,
            version,
            swap: Box::new(swap),
        })
    }
}
