//! One try at a move: a pass over the old store, its feed since, and the switch.
//!
//! A page is written before any commit that is read after it. So each key ends with its last value, whatever moment
//! the pass saw it at.

use std::{collections::BTreeMap, time::Duration};

use futures::{TryStreamExt, future::join_all};
use parking_lot::Mutex;
use reweave_catalog::{
    Batch, Catalog, CatalogError, Commit, Feed, Found, Movable, Revision, Span,
    records::{Arrival, Bookmark, Cluster, Filling, ManualBackup, Move, Stage, Timeline, Whole},
};
use reweave_datapath::{Fault, Peers};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep, timeout},
};

use super::{Progress, is_under_way};
use crate::{archive::is_blank, error::ControlError, refill::Refill, state::Monitor, term::Term};

const PAGE: usize = 4000;
/// Commits that are read ahead of the copy.
const BACKLOG: usize = 10_000;
/// Writes are stopped only once a round of catching up has been this quick.
const CLOSE_BEHIND: Duration = Duration::from_secs(1);
/// A node that could not follow is asked once more, after this.
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(2);
const FEED_SILENCE: Duration = Duration::from_secs(30);

pub(super) struct Transfer<'a> {
    pub(super) term: &'a Term,
    pub(super) peers: &'a Peers,
    pub(super) monitor: &'a Monitor,
    pub(super) movable: &'a Movable,
    pub(super) progress: &'a Mutex<Progress>,
    pub(super) id: u64,
}

/// The new store, and the commits that it has yet to get.
struct Replica {
    refill: Refill,
    commits: mpsc::Receiver<Commit>,
    reached: Revision,
}

/// What a move that was cut short has left counts as blank.
pub(super) async fn check_blank(target: &Catalog) -> Result<(), ControlError> {
    if target.get::<Cluster>(&()).await?.is_some() || !is_blank(target).await? {
        let why = "the new catalogue is not empty; move to an empty one";
        return Err(ControlError::Invalid(why.into()));
    }
    Ok(())
}

fn setback(why: &str) -> ControlError {
    CatalogError::Unavailable(why.into()).into()
}

impl Transfer<'_> {
    pub(super) async fn run(&self, record: &Move) -> Result<(), ControlError> {
        let target = self.movable.connect(&self.movable.destination(record)?)?;
        let refill = self.take_over(&target).await?;
        self.check_nodes().await?;

        let feed = self.term.catalog().follow(None).await?;
        let feed = feed.ok_or_else(|| setback("its feed cannot begin"))?;
        let (sender, commits) = mpsc::channel(BACKLOG);
        let replica = Replica {
            refill,
            commits,
            reached: feed.after,
        };
        tokio::select! {
            biased;
            error = read_ahead(feed, sender) => Err(error),
            outcome = self.copy_and_switch(replica) => outcome,
        }
    }

    /// Empties the new store, and fails all later commits of an earlier try.
    ///
    /// It must never empty a store that is switched to. So it reads the filling, and then commits to the old store. That
    /// shows that no successor has begun a filling, and that no switch of an earlier try is still on its way.
    async fn take_over(&self, target: &Catalog) -> Result<Refill, ControlError> {
        let earlier = target.get::<Filling>(&()).await?.map(|filling| filling.revision);
        self.mark().await?;
        check_blank(target).await?;
        let refill = Refill::begin_if(target, None, Batch::default().expect::<Filling>(&(), earlier)).await?;
        let arrival = Arrival {
            id: self.id,
            whole: None,
        };
        refill.commit(Batch::default().put(&(), &arrival)).await?;
        Ok(refill)
    }

    /// A node that cannot reach the new store would stop serving at the switch. One that is down follows when it is back.
    async fn check_nodes(&self) -> Result<(), ControlError> {
        if self.ask_nodes().await.is_ok() {
            return Ok(());
        }
        // A store that is down for everyone is only a setback.
        self.movable.check_destination().await?;
        sleep(ASK_AGAIN_AFTER).await;
        self.ask_nodes().await
    }

    async fn ask_nodes(&self) -> Result<(), ControlError> {
        let members = self.monitor.health().members.clone();
        let peers: Vec<_> = members.topology.nodes().map(|node| members.peer(node)).collect();
        let answers = join_all(peers.iter().map(|peer| self.peers.check_destination(peer))).await;
        for (peer, answer) in peers.iter().zip(answers) {
            if let Err(Fault::Refused(why)) = answer {
                let name = &peer.name;
                return Err(ControlError::Invalid(format!(
                    "node {name} could not follow the move: {why}"
                )));
            }
        }
        Ok(())
    }

    async fn copy_and_switch(&self, mut replica: Replica) -> Result<(), ControlError> {
        let mut records = 0;
        let mut pages = self.term.catalog().pages(Span::everything(), PAGE);
        while let Some(page) = pages.try_next().await? {
            records += page.len() as u64;
            replica
                .refill
                .write(page.into_iter().map(|entry| (entry.key, Some(entry.value))))
                .await?;
            replica.apply(Vec::new()).await?;
            self.progress.lock().records = records;
            self.own_record().await?;
        }

        // The copy may have taken hours, and agents may have lost the secret that opens the address.
        self.check_nodes().await?;
        loop {
            let began = Instant::now();
            replica.catch_up(self.mark().await?).await?;
            let record = self.own_record().await?;
            if began.elapsed() < CLOSE_BEHIND && self.switch(&mut replica, &record, records).await? {
                return Ok(());
            }
        }
    }

    /// A commit, which waits while the old store is frozen.
    async fn mark(&self) -> Result<Revision, ControlError> {
        self.term.bookmark(Bookmark::default()).await
    }

    async fn own_record(&self) -> Result<Found<Move>, ControlError> {
        let record = self.term.catalog().get::<Move>(&()).await?;
        let own = record.filter(|record| record.id == self.id && is_under_way(record));
        own.ok_or_else(|| ControlError::Invalid("it was cancelled".into()))
    }

    /// False if the record has changed meanwhile, as when somebody has thawed the old store.
    async fn switch(&self, replica: &mut Replica, copying: &Found<Move>, records: u64) -> Result<bool, ControlError> {
        let in_stage = |stage| Move {
            stage,
            ..copying.record.clone()
        };
        let freeze = Batch::default().replace(copying, &in_stage(Stage::Frozen));
        let Some(frozen) = self.term.commit(freeze).await? else {
            return Ok(false);
        };

        // No term can begin while it is frozen, so this revision stands for the term too.
        let finished = self.finish(replica, frozen, records).await;
        let next = if finished.is_ok() { Stage::Moved } else { Stage::Copying };
        let batch = Batch::default()
            .expect::<Move>(&(), Some(frozen))
            .put(&(), &in_stage(next));
        let committed = self.movable.bare().commit(batch).await;
        finished?;
        Ok(committed?.is_some())
    }

    /// Brings the new store up to the freeze, and leaves it one commit from being a cluster.
    async fn finish(&self, replica: &mut Replica, frozen: Revision, records: u64) -> Result<(), ControlError> {
        replica.catch_up(frozen).await?;
        let source = self.term.catalog();
        let mut last = Batch::default();

        // The new store counts its revisions afresh, so the archive begins another timeline.
        let timeline = source.get::<Timeline>(&()).await?.map(|found| found.record);
        let timelines = timeline.zip(Timeline::after(timeline));
        if let Some((_, next)) = timelines {
            last = last.put(&(), &next);
        }
        // For the same reason, every dead file now counts as newer than that backup, and so as one that it needs.
        if let Some(backup) = source.get::<ManualBackup>(&()).await? {
            let backup = ManualBackup {
                revision: 0,
                ..backup.record
            };
            last = last.put(&(), &backup);
        }

        let whole = Whole {
            cluster: replica.refill.cluster_value()?,
            records,
            timelines,
        };
        let arrival = Arrival {
            id: self.id,
            whole: Some(whole),
        };
        replica.refill.commit(last.put(&(), &arrival)).await
    }
}

async fn read_ahead(mut feed: Feed, commits: mpsc::Sender<Commit>) -> ControlError {
    loop {
        match feed.commits.try_next().await {
            Ok(Some(commit)) => drop(commits.send(commit).await),
            Ok(None) => return setback("its feed has ended"),
            Err(error) => return error.into(),
        }
    }
}

impl Replica {
    async fn catch_up(&mut self, revision: Revision) -> Result<(), ControlError> {
        while self.reached < revision {
            let next = timeout(FEED_SILENCE, self.commits.recv()).await.ok().flatten();
            self.apply(vec![next.ok_or_else(|| setback("its feed gives nothing"))?])
                .await?;
        }
        Ok(())
    }

    /// Writes these commits, and those that have arrived since. Nobody reads the new store, so only the outcome matters.
    async fn apply(&mut self, mut commits: Vec<Commit>) -> Result<(), ControlError> {
        commits.extend(std::iter::from_fn(|| self.commits.try_recv().ok()).take(BACKLOG));
        let Some(last) = commits.last().map(|commit| commit.revision) else {
            return Ok(());
        };
        let changes = commits.into_iter().flat_map(|commit| commit.changes);
        let mut writes = BTreeMap::new();
        writes.extend(changes.map(|change| (change.key, change.value)));
        self.refill.write(writes).await?;
        self.reached = last;
        Ok(())
    }
}
