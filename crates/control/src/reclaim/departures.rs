//! Whether a node that holds no chunk can leave with its disks.
//!
//! The catalogue no longer needs it, but an earlier state may: the newest backup, or the archive. Each commit that
//! takes a file off a volume leaves a `Dead` record there, which stays until both have that commit. So those records
//! tell.

use std::{fmt, sync::Arc};

use futures::StreamExt;
use reweave_catalog::{
    CatalogError, Revision, Span,
    records::{Dead, ManualBackup},
};
use reweave_types::VolumeId;

use crate::{
    archive::Archive,
    backup::Backups,
    error::ControlError,
    state::{Monitor, StripeCache, read_hold},
    term::Term,
};

/// Why a node or a disk must stay for now.
pub(crate) struct Need {
    what: String,
    why: String,
    /// It ends unaided. Otherwise somebody has to decide.
    pub(crate) is_passing: bool,
}

impl fmt::Display for Need {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} is still needed: {}", self.what, self.why)
    }
}

/// The last commits that took files off some volumes.
#[derive(Default)]
struct LastDeaths {
    any: Option<Revision>,
    /// Of the files of compacted stripes that the manual backup knows. A chunk that has only moved is found again after
    /// a restore.
    without_copy: Option<Revision>,
}

pub(crate) struct Departures {
    term: Term,
    stripes: Arc<StripeCache>,
    monitor: Arc<Monitor>,
    backups: Arc<Backups>,
    archive: Arc<Archive>,
}

impl Departures {
    pub(crate) fn new(
        term: &Term,
        stripes: &Arc<StripeCache>,
        monitor: &Arc<Monitor>,
        backups: &Arc<Backups>,
        archive: &Arc<Archive>,
    ) -> Self {
        Self {
            term: term.clone(),
            stripes: stripes.clone(),
            monitor: monitor.clone(),
            backups: backups.clone(),
            archive: archive.clone(),
        }
    }

    /// Ask once the node's chunks have left it. If a scheduled backup would free it, one is made at once.
    pub(crate) async fn need_of(&self, node: &str) -> Result<Option<Need>, ControlError> {
        self.need(&format!("node {node}"), &self.volumes_of(node)).await
    }

    /// The same for any volumes, which a message calls `what`.
    pub(crate) async fn need(&self, what: &str, volumes: &[VolumeId]) -> Result<Option<Need>, ControlError> {
        let need = |why: String, is_passing| {
            let what = what.into();
            Ok(Some(Need { what, why, is_passing }))
        };
        if volumes.is_empty() {
            return Ok(None);
        }

        let catalog = self.term.catalog();
        if let Some(hold) = read_hold(catalog).await? {
            let why = format!("another state of the catalogue may have files on it, and {hold}");
            return need(why, false);
        }

        let schedule = self.backups.status();
        let manual = match schedule {
            // The scheduled backup that is made for the node is then the newest.
            Some(_) => None,
            None => catalog.get::<ManualBackup>(&()).await?.map(|found| found.record),
        };
        let deaths = self.last_deaths(volumes, manual.as_ref()).await?;
        if let Some(manual) = manual
            && deaths.without_copy > Some(Revision(manual.revision))
        {
            let why = format!(
                "the newest backup, {}, would be incomplete without its files of stripes that have been compacted \
                 since; make a new one with `reweave catalog backup`",
                manual.url
            );
            return need(why, false);
        }
        if let Some(last) = deaths.any
            && last > self.backups.backed_up()
        {
            self.backups.hurry(last);
            let next = match schedule.and_then(|schedule| schedule.failure) {
                Some(failure) => format!("has failed: {failure}"),
                None => "is being made".into(),
            };
            return need(format!("the newest backup has files on it, and the next {next}"), true);
        }

        let cause = || match self.archive.status().problem {
            Some(problem) => format!(" ({problem})"),
            None => String::new(),
        };
        if deaths.any > Some(self.archive.archived()) {
            return need(
                format!("the archive has yet to learn that its files are dead{}", cause()),
                true,
            );
        }
        if volumes.iter().any(|&volume| self.archive.needs(volume)) {
            return need(
                format!("the archive has yet to move its own copies off it{}", cause()),
                true,
            );
        }
        Ok(None)
    }

    /// A volume that is gone has nothing left to give.
    fn volumes_of(&self, node: &str) -> Vec<VolumeId> {
        let health = self.monitor.health();
        let all = health.members.volumes.iter();
        let held = all.filter(|(_, volume)| volume.node == node && !volume.gone);
        held.map(|(&id, _)| id).collect()
    }

    async fn last_deaths(
        &self,
        volumes: &[VolumeId],
        manual: Option<&ManualBackup>,
    ) -> Result<LastDeaths, CatalogError> {
        let mut deaths = LastDeaths::default();
        for volume in volumes {
            let mut records = self.term.catalog().scan::<Dead>(Span::under::<Dead>(volume).narrow());
            while let Some(record) = records.next().await {
                let dead = match record {
                    Err(CatalogError::Unreadable(_)) => continue,
                    record => record?,
                };
                deaths.any = deaths.any.max(Some(dead.revision));
                let stripe = dead.chunk().stripe;
                let is_in_backup = manual.is_some_and(|manual| Some(stripe) <= manual.last_stripe);
                if is_in_backup && self.stripes.get(stripe).is_none() {
                    deaths.without_copy = deaths.without_copy.max(Some(dead.revision));
                }
            }
        }
        Ok(deaths)
    }
}
