//! Files of stripes that the catalogue does not know: those made after a backup that was restored, and those on a disk
//! that was given up while its stripes were compacted.
//!
//! They are counted unaided, and freed only on request. Even then nothing is deleted here. They are declared dead, so
//! they wait like any other file for the grace period, the newest backup and the archive.

mod model;
mod search;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::{StreamExt, TryStreamExt, stream};
pub use model::{Freed, Leftover, LeftoverTotal, Leftovers};
use parking_lot::Mutex;
use reweave_catalog::{
    Batch,
    records::{Dead, Hold, Kept, Stripe},
};
use reweave_datapath::Peers;
use reweave_types::VolumeId;
use tokio::time::Instant;

use self::search::{Search, UnknownFile};
use crate::{
    backup::Backups,
    error::ControlError,
    failures::{Failures, Task},
    state::{Health, Monitor, Presence, StripeCache, read_hold},
    term::Term,
};

const EVERY: Duration = Duration::from_secs(6 * 3600);
const CALLS: usize = 8;
/// Each takes three writes.
const FILES_PER_COMMIT: usize = 32;

#[derive(Clone, Copy, PartialEq)]
enum Action {
    Find,
    Free,
}

/// What the last search of a volume left on it.
struct Count {
    attachment: u64,
    began: Instant,
    total: LeftoverTotal,
}

pub(crate) struct LeftoverFinder {
    term: Term,
    peers: Peers,
    stripes: Arc<StripeCache>,
    monitor: Arc<Monitor>,
    backups: Arc<Backups>,
    failures: Arc<Failures>,
    counts: Mutex<BTreeMap<VolumeId, Count>>,
    /// A search that began before files were freed must not have the last word on them.
    turn: tokio::sync::Mutex<()>,
}

impl LeftoverFinder {
    pub(crate) fn new(
        term: &Term,
        peers: &Peers,
        stripes: &Arc<StripeCache>,
        monitor: &Arc<Monitor>,
        backups: &Arc<Backups>,
        failures: &Arc<Failures>,
    ) -> Self {
        Self {
            term: term.clone(),
            peers: peers.clone(),
            stripes: stripes.clone(),
            monitor: monitor.clone(),
            backups: backups.clone(),
            failures: failures.clone(),
            counts: Mutex::default(),
            turn: tokio::sync::Mutex::default(),
        }
    }

    /// As of each volume's last search.
    pub(crate) fn total(&self) -> LeftoverTotal {
        let mut total = LeftoverTotal::default();
        for count in self.counts.lock().values() {
            total += count.total;
        }
        total
    }

    /// Searches each volume that was attached since its last search, or has not had one for a while.
    pub(crate) async fn count_due(&self) -> Result<(), ControlError> {
        let _turn = self.turn.lock().await;
        let health = &*self.monitor.health();
        let volumes = remaining_volumes(health);
        self.counts
            .lock()
            .retain(|volume, _| volumes.binary_search(volume).is_ok());

        let pass = &self.failures.pass(Task::FindLeftovers);
        let due: Vec<_> = volumes
            .into_iter()
            .filter(|&volume| self.is_due(health, volume))
            .collect();
        let count = |volume| async move {
            let mut found = Leftovers::default();
            let search = self.search(health, volume, Action::Find, &mut found);
            pass.attempt(format!("volume {volume}"), search).await
        };
        stream::iter(due).map(Ok).try_for_each_concurrent(CALLS, count).await?;
        pass.end();
        Ok(())
    }

    pub(crate) async fn list(&self) -> Result<Leftovers, ControlError> {
        self.search_all(Action::Find).await
    }

    /// Returns the files that it has declared dead.
    pub(crate) async fn free(&self) -> Result<Leftovers, ControlError> {
        self.refuse_under_hold().await?;
        let freed = self.search_all(Action::Free).await?;
        if freed.total.count > 0 {
            tracing::info!("freeing leftovers: {}", freed.total);
            self.backups.hurry(self.term.catalog().revision().await?);
        }
        Ok(freed)
    }

    async fn refuse_under_hold(&self) -> Result<(), ControlError> {
        match read_hold(self.term.catalog()).await? {
            Some(hold) => Err(ControlError::Invalid(hold.to_string())),
            None => Ok(()),
        }
    }

    fn is_due(&self, health: &Health, volume: VolumeId) -> bool {
        let Presence::Up(status) = health.volumes[&volume] else {
            return false;
        };
        let counts = self.counts.lock();
        let last = counts.get(&volume);
        last.is_none_or(|last| last.attachment != status.attachment || last.began.elapsed() >= EVERY)
    }

    async fn search_all(&self, action: Action) -> Result<Leftovers, ControlError> {
        let _turn = self.turn.lock().await;
        let health = &*self.monitor.observe().await?;
        let search = |volume| async move {
            let mut found = Leftovers::default();
            match self.search(health, volume, action, &mut found).await {
                Ok(()) => {}
                Err(error @ (ControlError::Catalog(_) | ControlError::Deposed)) => return Err(error),
                Err(error) => {
                    let node = &health.members.volumes[&volume].node;
                    found
                        .unsearched
                        .push(format!("volume {volume} of node {node}: {error}"));
                }
            }
            Ok(found)
        };

        let mut all = Leftovers::default();
        let mut searches = stream::iter(remaining_volumes(health)).map(search).buffered(CALLS);
        while let Some(found) = searches.try_next().await? {
            all.append(found);
        }
        Ok(all)
    }

    /// Adds to `found` the files that it has found, or freed.
    async fn search(
        &self,
        health: &Health,
        volume: VolumeId,
        action: Action,
        found: &mut Leftovers,
    ) -> Result<(), ControlError> {
        let began = Instant::now();
        let (Presence::Up(status), Some(peer)) = (health.volumes[&volume], health.server_of(volume)) else {
            return Err(ControlError::Invalid("it does not answer".into()));
        };
        let mut search = Search {
            catalog: self.term.catalog(),
            peers: &self.peers,
            stripes: &self.stripes,
            peer,
            volume,
            after: None,
        };
        while let Some(page) = search.next_page().await? {
            for files in page.chunks(FILES_PER_COMMIT) {
                if action == Action::Free {
                    self.declare_dead(volume, files).await?;
                }
                for &UnknownFile { chunk, bytes } in files {
                    found.push(Leftover {
                        node: peer.name.clone(),
                        volume: volume.to_string(),
                        stripe: chunk.stripe.0,
                        index: chunk.index,
                        bytes,
                    });
                }
            }
        }

        let count = Count {
            attachment: status.attachment,
            began,
            total: match action {
                Action::Find => found.total,
                Action::Free => LeftoverTotal::default(),
            },
        };
        self.counts.lock().insert(volume, count);
        Ok(())
    }

    /// After a crash each file is either dead or still a leftover.
    async fn declare_dead(&self, volume: VolumeId, files: &[UnknownFile]) -> Result<(), ControlError> {
        let mut batch = Batch::default().expect::<Hold>(&(), None);
        for &UnknownFile { chunk, .. } in files {
            batch = batch
                .expect::<Stripe>(&chunk.stripe, None)
                .put(&(volume, chunk), &Dead)
                // A restore by the first release left these records with no hold to end.
                .delete::<Kept>(&(volume, chunk));
        }
        if self.term.commit(batch).await?.is_none() {
            self.refuse_under_hold().await?;
            return Err(ControlError::Invalid("the catalogue changed meanwhile".into()));
        }
        Ok(())
    }
}

/// Those that are not gone, in order.
fn remaining_volumes(health: &Health) -> Vec<VolumeId> {
    let remaining = health
        .volumes
        .iter()
        .filter(|(_, presence)| **presence != Presence::Gone);
    remaining.map(|(&volume, _)| volume).collect()
}
