//! Moves the catalogue to another store while clients read and write.
//!
//! A request only writes the `Move` record, so a new coordinator takes the work up again. The `transfer` copies the
//! records and switches. [`Movable`](reweave_catalog::Movable) says what a crash at each step leaves.

mod transfer;

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use reweave_catalog::{
    Address, Batch, Catalog, CatalogError, Found, Movable,
    records::{Arrival, Bookmark, Format, Move, Stage},
};
use reweave_datapath::Peers;
use serde::{Deserialize, Serialize};
use tokio::{sync::Notify, time::timeout};

use self::transfer::{Transfer, check_blank};
use crate::{error::ControlError, job::Phase, state::Monitor, term::Term};

const LOOK_EVERY: Duration = Duration::from_secs(2);
const UNDER_ALARM: &str = "etcd takes nothing but deletes; delete objects until its alarm lifts, and then move";
const MOVED: &str = "it has moved to another store, so the coordinator starts afresh there";

/// The latest move from this store, or else the one that filled it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MoveStatus {
    pub id: String,
    /// `Running`, `Succeeded` or `Failed`.
    pub phase: Phase,
    /// Those that have been copied, apart from later changes.
    pub records: u64,
    /// Why it failed, or why it has had to start again.
    pub message: String,
}

impl MoveStatus {
    fn new(id: u64, phase: Phase) -> Self {
        Self {
            id: format!("{id:016x}"),
            phase,
            records: 0,
            message: String::new(),
        }
    }
}

/// Of the move that this coordinator is working on.
#[derive(Default)]
struct Progress {
    id: u64,
    records: u64,
    setback: String,
}

pub(crate) struct Relocation {
    term: Term,
    peers: Peers,
    monitor: Arc<Monitor>,
    progress: Mutex<Progress>,
    requested: Notify,
}

fn is_under_way(record: &Move) -> bool {
    matches!(record.stage, Stage::Copying | Stage::Frozen)
}

/// Requests.
impl Relocation {
    pub(crate) fn new(term: &Term, peers: &Peers, monitor: &Arc<Monitor>) -> Self {
        Self {
            term: term.clone(),
            peers: peers.clone(),
            monitor: monitor.clone(),
            progress: Mutex::default(),
            requested: Notify::new(),
        }
    }

    /// Asking again for the move that is under way, or that has ended here, changes nothing.
    pub(crate) async fn start(&self, address: &Address) -> Result<MoveStatus, ControlError> {
        let invalid = |why: &str| ControlError::Invalid(why.into());
        let catalog = self.term.catalog();
        let Some(movable) = catalog.as_movable().filter(|_| catalog.has_feed()) else {
            return Err(invalid("this coordinator's catalogue cannot be moved"));
        };
        if catalog.format().await? < Some(Format::V2) {
            return Err(invalid(
                "the catalogue can move only once the cluster's format has been raised",
            ));
        }
        let old = catalog.get::<Move>(&()).await?;
        if let Some(old) = old.as_ref().filter(|old| is_under_way(old)) {
            if movable.destination(old).ok().as_ref() != Some(address) {
                return Err(invalid(
                    "the catalogue is moving elsewhere; end that with `reweave catalog move --cancel`",
                ));
            }
            return Ok(self.describe(old));
        }

        let target = movable.connect(address).map_err(of_target)?;
        if self.is_in(&target).await? {
            let arrived = self.status().await?.filter(|status| status.phase == Phase::Succeeded);
            return arrived.ok_or_else(|| invalid("the catalogue is there already"));
        }
        check_blank(&target).await.map_err(|error| match error {
            ControlError::Catalog(error) => of_target(error),
            error => error,
        })?;
        let record = Move {
            id: reweave_types::random(),
            stage: Stage::Copying,
            destination: movable.seal(address, self.monitor.health().members.cluster.id)?,
        };
        let batch = Batch::default().expect::<Move>(&(), old.map(|old| old.revision));
        if self.term.commit(batch.put(&(), &record)).await?.is_none() {
            return Err(invalid("another move was asked for at the same time"));
        }
        self.requested.notify_one();
        Ok(self.describe(&record))
    }

    /// Only a fresh commit tells the store that is in charge from a copy of it.
    async fn is_in(&self, target: &Catalog) -> Result<bool, ControlError> {
        let mark = Bookmark(reweave_types::random());
        match self.term.bookmark(mark).await {
            Err(error) if error.is_full() => return Err(ControlError::Invalid(UNDER_ALARM.into())),
            committed => committed?,
        };
        let seen = target.get::<Bookmark>(&()).await.map_err(of_target)?;
        Ok(seen.is_some_and(|seen| seen.record == mark))
    }

    /// The new store keeps what has been copied, and holds no cluster.
    pub(crate) async fn cancel(&self) -> Result<MoveStatus, ControlError> {
        let ended = self.abandon(None, "it was cancelled").await?;
        self.requested.notify_one();
        ended.ok_or_else(|| ControlError::NotFound("the catalogue is not being moved".into()))
    }

    /// Ends the move with this id, or any, if that is under way.
    async fn abandon(&self, id: Option<u64>, why: &str) -> Result<Option<MoveStatus>, ControlError> {
        loop {
            let old = self.term.catalog().get::<Move>(&()).await?;
            let Some(old) = old.filter(|old| is_under_way(old) && id.is_none_or(|id| id == old.id)) else {
                return Ok(None);
            };
            let ended = Move {
                stage: Stage::Abandoned(why.into()),
                ..old.record.clone()
            };
            let committed = match self.term.commit(Batch::default().replace(&old, &ended)).await {
                Err(error) if error.is_full() => self.term.commit(Batch::default().remove(&old)).await?,
                committed => committed?,
            };
            if committed.is_some() {
                tracing::warn!("the catalogue stays where it is: {why}");
                return Ok(Some(self.describe(&ended)));
            }
        }
    }

    pub(crate) async fn status(&self) -> Result<Option<MoveStatus>, ControlError> {
        let catalog = self.term.catalog();
        if let Some(record) = catalog.get::<Move>(&()).await? {
            return Ok(Some(self.describe(&record)));
        }
        let arrival = catalog.get::<Arrival>(&()).await?;
        Ok(arrival.map(|arrival| MoveStatus {
            records: arrival.whole.as_ref().map_or(0, |whole| whole.records),
            ..MoveStatus::new(arrival.id, Phase::Succeeded)
        }))
    }

    fn describe(&self, record: &Move) -> MoveStatus {
        let mut status = MoveStatus::new(record.id, Phase::Running);
        let progress = self.progress.lock();
        if progress.id == record.id {
            status.records = progress.records;
            status.message.clone_from(&progress.setback);
        }
        if let Stage::Abandoned(why) = &record.stage {
            status.phase = Phase::Failed;
            status.message.clone_from(why);
        }
        status
    }
}

/// The work.
impl Relocation {
    /// Returns once the catalogue has moved, or the coordinator is deposed.
    pub(crate) async fn run(&self) -> ControlError {
        let Some(movable) = self.term.catalog().as_movable() else {
            return std::future::pending().await;
        };
        loop {
            match self.step(movable).await {
                Ok(true) => return CatalogError::Unavailable(MOVED.into()).into(),
                Ok(false) => {}
                Err(ControlError::Deposed) => return ControlError::Deposed,
                Err(error) => tracing::debug!("cannot look for a move of the catalogue: {error}"),
            }
            let _ = timeout(LOOK_EVERY, self.requested.notified()).await;
        }
    }

    /// True if the catalogue has moved in this coordinator's term.
    async fn step(&self, movable: &Movable) -> Result<bool, ControlError> {
        let Some(record) = movable.bare().get::<Move>(&()).await? else {
            return Ok(false);
        };
        if is_under_way(&record) {
            self.try_transfer(movable, &record).await?;
        }
        let record = movable.bare().get::<Move>(&()).await?;
        if record.is_none_or(|record| record.stage != Stage::Moved) {
            return Ok(false);
        }
        self.term.was_last_in(movable.bare()).await?;
        Ok(true)
    }

    /// A try that fails for a passing cause is made again from the start.
    async fn try_transfer(&self, movable: &Movable, record: &Found<Move>) -> Result<(), ControlError> {
        {
            let mut progress = self.progress.lock();
            if progress.id != record.id {
                *progress = Progress::default();
            }
            progress.id = record.id;
        }
        let transfer = Transfer {
            term: &self.term,
            peers: &self.peers,
            monitor: &self.monitor,
            movable,
            progress: &self.progress,
            id: record.id,
        };
        match transfer.run(record).await {
            Ok(()) => {}
            Err(ControlError::Deposed) => return Err(ControlError::Deposed),
            Err(error @ ControlError::Catalog(CatalogError::Unavailable(_))) if !error.is_full() => {
                tracing::warn!("the move of the catalogue starts again: {error}");
                self.progress.lock().setback = error.to_string();
            }
            Err(error) => drop(self.abandon(Some(record.id), &error.to_string()).await?),
        }
        Ok(())
    }
}

/// So that the user does not take it for a fault of the catalogue that is in charge.
fn of_target(error: CatalogError) -> ControlError {
    let (CatalogError::Unavailable(why) | CatalogError::Refused(why) | CatalogError::Unreadable(why)) = error;
    ControlError::Invalid(format!("the new catalogue cannot be used: {why}"))
}
