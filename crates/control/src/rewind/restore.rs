//! Makes one key hold what it held before, by one new version.

use reweave_catalog::{
    Batch, CatalogError, Found, Latest, find_version,
    records::{StoredBucket, StoredObject},
};
use reweave_datapath::{DataError, Gateway, SharedBody};

use super::survey::{Survey, Then};
use crate::{error::ControlError, term::Term};

const MAX_RACES: usize = 16;

pub(super) enum Outcome {
    Unchanged,
    Restored {
        bytes: u64,
    },
    Deleted,
    Failed(String),
    /// The bucket's settings or the job have changed, so this key must be looked at again.
    Interrupted,
}

pub(super) struct Restorer<'a> {
    pub(super) term: &'a Term,
    pub(super) gateway: &'a Gateway,
    pub(super) bucket: &'a Found<StoredBucket>,
    /// What each commit requires.
    pub(super) guard: Batch,
    pub(super) is_dry_run: bool,
}

/// A key that has been restored holds such an object, so a second run changes nothing.
fn is_alike(a: &StoredObject, b: &StoredObject) -> bool {
    (a.size, a.md5, &a.checksum, &a.attributes) == (b.size, b.md5, &b.checksum, &b.attributes)
}

impl Restorer<'_> {
    pub(super) async fn restore(&self, survey: &Survey) -> Result<Outcome, ControlError> {
        let wanted = match survey.then() {
            Then::Held(version) => Some(version.clone()),
            Then::Absent => None,
            Then::Unknown => return Ok(Outcome::Unchanged),
        };
        let latest = Latest::assumed(self.bucket, survey.name(), Some(survey.latest.clone()));
        match self.make_current(survey.name(), latest, wanted).await {
            Err(Stop::All(error)) => Err(error),
            Err(Stop::Key(why)) => Ok(Outcome::Failed(why)),
            Ok(outcome) => Ok(outcome),
        }
    }

    async fn make_current(
        &self,
        name: &str,
        mut latest: Latest,
        mut wanted: Option<Found<StoredObject>>,
    ) -> Result<Outcome, Stop> {
        let catalog = self.term.catalog();
        for _ in 0..MAX_RACES {
            let outcome = match (&wanted, latest.current()) {
                (None, None) => return Ok(Outcome::Unchanged),
                (Some(wanted), Some(current)) if is_alike(wanted, current) => return Ok(Outcome::Unchanged),
                (None, Some(_)) => Outcome::Deleted,
                (Some(wanted), _) => Outcome::Restored { bytes: wanted.size },
            };
            if self.is_dry_run || self.commit(&latest, wanted.as_ref()).await? {
                return Ok(outcome);
            }
            if self.term.commit(self.guard.clone()).await?.is_none() {
                return Ok(Outcome::Interrupted);
            }

            latest = Latest::read(catalog, self.bucket, name).await?;
            if let Some(old) = wanted {
                let found = find_version(catalog, self.bucket.id, name, &old.version.id()).await?;
                wanted = Some(found.ok_or(Stop::Key("its version has just been deleted".into()))?);
            }
        }
        Err(Stop::Key("it keeps being written".into()))
    }

    async fn commit(&self, latest: &Latest, wanted: Option<&Found<StoredObject>>) -> Result<bool, Stop> {
        let (batch, shared) = match wanted {
            Some(wanted) => {
                let (batch, shared) = self.copy(latest, wanted).await?;
                (batch, Some(shared))
            }
            None => (latest.delete(self.term.catalog(), self.bucket).await?.0, None),
        };
        let is_committed = self.term.commit(batch.and(self.guard.clone())).await?.is_some();
        if let Some(shared) = shared.filter(|_| is_committed) {
            shared.claimed();
        }
        Ok(is_committed)
    }

    /// As with CopyObject, the new version has the bucket's default retention, and not its source's lock or ACL.
    async fn copy(&self, latest: &Latest, source: &Found<StoredObject>) -> Result<(Batch, SharedBody), DataError> {
        let shared = self.gateway.share_object(source, || {}).await?;
        let mut object = StoredObject::new(source.size, source.md5, shared.body.clone());
        object.checksum = source.checksum.clone();
        object.attributes = source.attributes.clone();
        object.encryption = source.encryption.clone();
        let push = latest.push(self.term.catalog(), self.bucket, object).await?;
        Ok((push.batch().unchanged(source).and(shared.claim()), shared))
    }
}

enum Stop {
    /// Other keys would fail for the same cause.
    All(ControlError),
    Key(String),
}

impl From<ControlError> for Stop {
    fn from(error: ControlError) -> Self {
        if error.stops_everything() {
            Self::All(error)
        } else {
            Self::Key(error.to_string())
        }
    }
}

impl From<CatalogError> for Stop {
    fn from(error: CatalogError) -> Self {
        ControlError::from(error).into()
    }
}

impl From<DataError> for Stop {
    fn from(error: DataError) -> Self {
        match error {
            DataError::Catalog(error) => error.into(),
            error => Self::Key(error.to_string()),
        }
    }
}
