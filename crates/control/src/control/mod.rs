//! The coordinator as its hosts see it.

mod nodes;
mod parts;
mod tasks;
mod tenants;

use std::{ops::Deref, sync::Arc};

use prometheus::Registry;
use reweave_catalog::{Address, Catalog};
use reweave_datapath::Peers;

use self::parts::Parts;
use crate::{
    archive::ArchiveStatus,
    backup::{Progress, Receipt, Schedule},
    error::ControlError,
    integrity::Lost,
    job::{DetailedJob, Job, JobKind, JobSpec},
    manage::{FormatStatus, Overview, Slow, Status},
    policy::Policy,
    reclaim::{Freed, Leftovers},
    relocation::MoveStatus,
    rewind::{Rewind, RewindSpec},
    state::{Held, end_hold},
};

/// The coordinator of one cluster. Clones share it.
#[derive(Clone)]
pub struct Control {
    parts: Arc<Parts>,
}

/// Part of the released interface, though its target shows nothing to other crates.
impl Deref for Control {
    type Target = Parts;

    fn deref(&self) -> &Parts {
        &self.parts
    }
}

impl Control {
    /// Takes over the cluster: from here on, an earlier coordinator's commits are refused.
    pub async fn start(
        catalog: Catalog,
        peers: Peers,
        policy: Policy,
        registry: &Registry,
    ) -> Result<Self, ControlError> {
        let parts = Arc::new(Parts::take_over(catalog, peers, policy, registry).await?);
        parts.monitor.observe().await?;
        parts.fullness.look_briefly().await;
        Ok(Self { parts })
    }

    /// Runs until another coordinator takes over, or the catalogue moves or goes back in time and a new one must be
    /// started. Dropping the future stops all work, which the next one resumes.
    pub async fn run(&self) -> ControlError {
        tasks::run(&self.parts).await
    }

    pub fn catalog(&self) -> &Catalog {
        self.parts.term.catalog()
    }

    pub fn policy(&self) -> Policy {
        self.parts.policy.get()
    }

    pub fn set_policy(&self, policy: Policy) {
        self.parts.policy.set(policy);
    }
}

/// Status and damage.
impl Control {
    /// Asks the nodes and checks readers' reports first, so it shows a failure that has only just happened.
    pub async fn status(&self) -> Result<Status, ControlError> {
        let health = self.parts.monitor.observe().await?;
        self.parts.damage.check_briefly().await?;
        self.parts.fullness.look_briefly().await;
        Ok(self.parts.reporter.status(&health))
    }

    /// As of the loop's last look, a few seconds ago.
    pub fn last_status(&self) -> Status {
        self.parts.reporter.status(&self.parts.monitor.health())
    }

    /// The slow nodes and volumes, as of the last look.
    pub fn slow(&self) -> Vec<Slow> {
        self.parts.reporter.slow()
    }

    pub(crate) fn overview(&self, status: Status) -> Overview {
        self.parts.reporter.overview(status)
    }

    /// What cannot be read now, as far as the damage is known. Blobs do not name their objects, so if anything is lost
    /// this reads all objects' records.
    pub async fn lost(&self) -> Result<Lost, ControlError> {
        let health = self.parts.monitor.observe().await?;
        self.parts.damage.check_briefly().await?;
        self.parts.losses.list(&health).await
    }

    /// Checks each volume that was attached since its last check or is due, follows up readers' reports, and takes
    /// back old copies of chunks that are missing.
    pub async fn check_volumes(&self) -> Result<(), ControlError> {
        self.parts.inventory.check_due().await?;
        self.parts.damage.check().await?;
        self.parts.adopter.try_all().await
    }
}

/// Jobs.
impl Control {
    pub fn jobs(&self) -> Vec<Job> {
        self.parts.queue.all()
    }

    pub fn job(&self, name: &str) -> Result<Job, ControlError> {
        Ok(self.detailed_job(name)?.job)
    }

    pub(crate) fn detailed_jobs(&self) -> Vec<DetailedJob> {
        self.parts.queue.in_detail()
    }

    pub fn detailed_job(&self, name: &str) -> Result<DetailedJob, ControlError> {
        self.parts.queue.get(name)
    }

    /// Starts a job, or changes the limit or the suspension of the one with this name.
    pub async fn submit(&self, name: &str, spec: JobSpec) -> Result<Job, ControlError> {
        Ok(self.submit_in_detail(name, spec).await?.job)
    }

    pub async fn submit_in_detail(&self, name: &str, spec: JobSpec) -> Result<DetailedJob, ControlError> {
        let is_new = self.parts.queue.admit(name, &spec).await?;
        if is_new && spec.kind == JobKind::Drain && !spec.dry_run && !spec.automatic {
            self.set_draining(&spec.nodes, true).await?;
        }
        self.parts.queue.put(name, spec).await
    }

    /// Stops the job and forgets it. What it has committed stays, and what it had under way is discarded.
    pub async fn cancel(&self, name: &str) -> Result<(), ControlError> {
        self.parts.queue.remove(name).await
    }
}

/// The format.
impl Control {
    pub fn format(&self) -> FormatStatus {
        self.parts.format.status()
    }

    /// While it is held it is not raised, so older programs can be put back. Call it before [`Control::run`].
    pub fn hold_format(&self, held: bool) {
        self.parts.format.hold(held);
    }

    /// Raises it, unless it is held, and asks no node. It is for a host in whose own process all of them run.
    pub async fn raise_format(&self) -> Result<(), ControlError> {
        self.parts.format.raise_now().await
    }
}

/// Files of stripes that the catalogue does not know.
impl Control {
    /// Lists every volume's files.
    pub async fn leftovers(&self) -> Result<Leftovers, ControlError> {
        self.parts.leftovers.list().await
    }

    /// Declares them dead. It is refused under a hold.
    pub async fn free_leftovers(&self) -> Result<Freed, ControlError> {
        Ok(Freed {
            leftovers: self.parts.leftovers.free().await?,
            grace_seconds: self.policy().delete_grace.as_secs(),
            awaits_backup: self.parts.backups.status().is_some(),
        })
    }
}

/// Rewinds, which are jobs of their own kind.
impl Control {
    pub async fn start_rewind(&self, name: &str, spec: RewindSpec) -> Result<Rewind, ControlError> {
        self.parts.rewinds.start(name, spec).await
    }

    pub async fn rewind(&self, name: &str) -> Result<Rewind, ControlError> {
        self.parts.rewinds.get(name).await
    }

    pub(crate) async fn rewinds(&self) -> Result<Vec<Rewind>, ControlError> {
        self.parts.rewinds.all().await
    }

    /// Stops it and forgets it. The versions that it has added stay.
    pub async fn cancel_rewind(&self, name: &str) -> Result<(), ControlError> {
        self.parts.rewinds.cancel(name).await
    }
}

/// Moving the catalogue. That needs every process of the cluster to have a [`Catalog::movable`].
impl Control {
    /// Starts to move it to an empty store. [`Control::run`] returns once that is in charge.
    pub async fn move_catalog(&self, to: &Address) -> Result<MoveStatus, ControlError> {
        self.parts.relocation.start(to).await
    }

    pub async fn cancel_move(&self) -> Result<MoveStatus, ControlError> {
        self.parts.relocation.cancel().await
    }

    pub async fn move_status(&self) -> Result<Option<MoveStatus>, ControlError> {
        self.parts.relocation.status().await
    }
}

/// Backups and the archive.
impl Control {
    pub fn archive(&self) -> ArchiveStatus {
        self.parts.archive.status()
    }

    /// Call it before [`Control::run`], and again for any change.
    pub fn schedule_backups(&self, schedule: Option<Schedule>) {
        self.parts.backups.set_schedule(schedule);
    }

    pub fn backup_progress(&self) -> Progress {
        self.parts.backups.progress()
    }

    pub(crate) async fn record_backup(&self, receipt: Receipt) -> Result<(), ControlError> {
        receipt.record(&self.parts.term, &self.parts.stripes).await
    }

    /// Says that this state of the catalogue is the one to keep, so that files which only another state needs may be
    /// deleted. Returns the hold that this has ended.
    pub async fn keep_catalog(&self) -> Result<Option<Held>, ControlError> {
        let ended = end_hold(&self.parts.term).await?;
        self.parts.monitor.observe().await?;
        Ok(ended)
    }
}
