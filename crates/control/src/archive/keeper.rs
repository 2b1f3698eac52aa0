//! The archive as the rest of the coordinator sees it.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use reweave_catalog::{
    CatalogError, Revision,
    records::{Bookmark, Format},
};
use reweave_datapath::Peers;
use reweave_types::VolumeId;
use tokio::time::{Instant, sleep};

use super::{
    files::{Files, Limiter, Speed},
    holders::are_enough,
    journal::{Journal, Tampered},
    name::FileName,
    progress::Progress,
    snapshot::Snapshots,
    status::ArchiveStatus,
    timeline::{self, Resumed},
    upkeep::{SafeSince, Upkeep},
};
use crate::{
    error::ControlError,
    failures::{Failures, Task},
    policy::SharedPolicy,
    state::{Monitor, StripeCache},
    term::Term,
};

const NO_FEED: &str = "this catalogue has no feed of its changes";
const OLD_FORMAT: &str = "it starts once the cluster's format has been raised";
const TAMPERED: &str = "another program has changed many of the catalogue's records at once";
const SHORTENED: &str = "the catalogue went back in time, and has lost commits that the coordinator had seen";
const RESTART: &str = "it has gone back in time, so the coordinator must start afresh";
const RETRY_AFTER: Duration = Duration::from_secs(1);
const AWAIT_HOLDERS: Duration = Duration::from_secs(60);
const AWAIT_MORE_HOLDERS: Duration = Duration::from_secs(10);
const CATCH_UP_WITHIN: Duration = Duration::from_secs(5);

pub(crate) struct Archive {
    term: Term,
    policy: SharedPolicy,
    failures: Arc<Failures>,
    stripes: Arc<StripeCache>,
    files: Files,
    progress: Mutex<Progress>,
    /// Held during a pass of upkeep.
    safe_since: tokio::sync::Mutex<SafeSince>,
}

enum Next {
    Again,
    /// All that the coordinator remembers of the catalogue is in doubt.
    Restart,
}

/// A file of the archive, for a scrub to check.
#[derive(Clone, Copy)]
pub(crate) struct ArchivedFile(FileName);

/// Its tasks.
impl Archive {
    pub(crate) fn new(
        term: &Term,
        peers: &Peers,
        policy: &SharedPolicy,
        stripes: &Arc<StripeCache>,
        monitor: &Arc<Monitor>,
        limiter: Limiter,
        failures: &Arc<Failures>,
    ) -> Self {
        let off = (!term.catalog().has_feed()).then_some(NO_FEED);
        Self {
            term: term.clone(),
            policy: policy.clone(),
            failures: failures.clone(),
            stripes: stripes.clone(),
            files: Files::new(peers, policy, stripes, monitor, limiter),
            progress: Mutex::new(Progress::new(off)),
            safe_since: tokio::sync::Mutex::default(),
        }
    }

    /// Writes the journal and the snapshots, until the coordinator is deposed or must start afresh.
    pub(crate) async fn run(&self) -> ControlError {
        let started = Instant::now();
        loop {
            let failure = match self.follow(started).await {
                Ok(Next::Again) => None,
                Ok(Next::Restart) => return CatalogError::Unavailable(RESTART.into()).into(),
                Err(ControlError::Deposed) => return ControlError::Deposed,
                Err(error) => Some(error.to_string()),
            };
            self.progress.lock().note_stopped(failure);
            sleep(RETRY_AFTER).await;
        }
    }

    /// For as long as the feed and the volumes allow.
    async fn follow(&self, started: Instant) -> Result<Next, ControlError> {
        if !self.is_on().await? {
            return Ok(Next::Again);
        }
        self.files.look().await;
        if self.awaits_holders(started) {
            return Ok(Next::Again);
        }

        let followed = self.progress.lock().timeline;
        let (timeline, feed) = match timeline::resume(&self.term, &self.files, followed).await? {
            Resumed::Following(timeline, feed)
                if followed.is_none_or(|followed| followed.count() == timeline.count()) =>
            {
                (timeline, feed)
            }
            Resumed::WentBack if followed.is_none() => return Ok(Next::Again),
            _ => return Ok(Next::Restart),
        };
        timeline::hold_if_recovered_early(&self.term, &self.files, timeline).await?;

        let journal = Journal::new(&self.files, &self.progress, timeline, feed);
        let snapshots = Snapshots {
            term: &self.term,
            files: &self.files,
            progress: &self.progress,
            timeline,
        };
        tokio::select! {
            biased;
            ended = journal.run() => {
                let Tampered = ended?;
                timeline::leave(&self.term, Some(timeline), TAMPERED).await?;
            }
            deposed = snapshots.run() => return Err(deposed),
            left = timeline::leave_when_outrun(&self.term, &self.files, timeline) => left?,
            () = self.stripes.until_ahead_of_catalog() => timeline::leave(&self.term, Some(timeline), SHORTENED).await?,
        }
        Ok(Next::Restart)
    }

    /// After a power cut, the nodes that have the archive may be the last to come up.
    fn awaits_holders(&self, started: Instant) -> bool {
        let has_seen_a_file = self.files.copies().newest_timeline().is_some();
        let patience = if has_seen_a_file {
            AWAIT_MORE_HOLDERS
        } else {
            AWAIT_HOLDERS
        };
        self.files.holders().volumes.is_empty() || (!self.files.has_seen_enough() && started.elapsed() < patience)
    }

    async fn is_on(&self) -> Result<bool, ControlError> {
        let catalog = self.term.catalog();
        if !catalog.has_feed() {
            return Ok(false);
        }
        let is_on = catalog.format().await? != Some(Format::V1);
        self.progress.lock().off = (!is_on).then_some(OLD_FORMAT);
        Ok(is_on)
    }

    /// Lists the volumes that are due, removes what is no longer needed, and makes the copies that are missing.
    pub(crate) async fn keep_up(&self) -> Result<(), ControlError> {
        let mut safe_since = self.safe_since.lock().await;
        let Some(timeline) = self.progress.lock().timeline else {
            return Ok(());
        };
        self.files.look().await;
        timeline::hold_if_recovered_early(&self.term, &self.files, timeline).await?;

        let upkeep = Upkeep {
            term: &self.term,
            files: &self.files,
            progress: &self.progress,
            pass: self.failures.pass(Task::MendArchive),
            timeline,
        };
        upkeep.trim(&mut safe_since, self.policy.get().delete_grace).await?;
        upkeep.mend().await?;
        upkeep.pass.end();
        Ok(())
    }

    /// Waits a little for all commits so far to be archived.
    pub(crate) async fn catch_up(&self) -> Result<(), ControlError> {
        if self.progress.lock().off.is_some() {
            return Ok(());
        }
        let deadline = Instant::now() + CATCH_UP_WITHIN;
        let wanted = match self.term.bookmark(Bookmark::default()).await {
            Err(error) if error.is_full() => return Ok(()),
            wanted => wanted?,
        };
        while self.archived() < wanted && Instant::now() < deadline {
            sleep(Duration::from_millis(100)).await;
        }
        Ok(())
    }

    pub(crate) async fn files_to_scrub(&self) -> Vec<ArchivedFile> {
        if self.progress.lock().timeline.is_some() {
            self.files.list_again_soon();
            self.files.look().await;
        }
        let copies = self.files.copies();
        copies.iter().map(|(name, _)| ArchivedFile(name)).collect()
    }

    /// Reads each copy, so that upkeep replaces the bad ones. Returns the bytes that one node read.
    pub(crate) async fn scrub(&self, ArchivedFile(name): ArchivedFile) -> u64 {
        let file = self.files.copies().get(name);
        for &volume in &file.good {
            self.files.read_copy(volume, name, Speed::Limited).await;
        }
        file.bytes
    }
}

/// What it holds.
impl Archive {
    /// The last revision that a recovery would reach after any loss that the stripes survive.
    pub(crate) fn archived(&self) -> Revision {
        let timeline = match &*self.progress.lock() {
            Progress { off: Some(_), .. } => return Revision(u64::MAX),
            Progress { timeline, .. } => *timeline,
        };
        let health = self.files.monitor.health();
        let newest_set = |timeline| {
            let copies = self.files.copies();
            copies
                .names(timeline, |file| file.is_safe(&health.members))
                .newest_set()
        };
        timeline.and_then(newest_set).map_or(Revision(0), |set| set.reach)
    }

    /// Whether some file would have too few copies without the volume, and those that drain.
    pub(crate) fn needs(&self, volume: VolumeId) -> bool {
        if self.progress.lock().off.is_some() {
            return false;
        }
        let health = self.files.monitor.health();
        if health.is_up(volume) && !self.files.fences().contains_key(&volume) {
            return true;
        }
        let stays = |other: &VolumeId| *other != volume && !health.is_draining(*other);
        let copies = self.files.copies();
        let mut files = copies.iter().filter(|(_, file)| file.good.contains(&volume));
        files.any(|(_, file)| {
            let can_be_copied = file.good.iter().any(|&holder| health.is_up(holder));
            can_be_copied && !are_enough(&health.members, file.good.iter().copied().filter(stays))
        })
    }

    pub(crate) fn status(&self) -> ArchiveStatus {
        let health = self.files.monitor.health();
        let wanted = self.files.holders().wanted;
        ArchiveStatus::of(&health, &self.files.copies(), &self.progress.lock(), wanted)
    }
}
