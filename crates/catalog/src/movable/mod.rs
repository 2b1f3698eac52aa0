//! A catalogue that can move to another store while it is in use.
//!
//! The invariant: at every moment exactly one store is in charge, and only that one takes commits or answers reads. The
//! old store's [`Move`] record says which. Every commit requires that record to be as this process last saw it, and every
//! read looks at it in the same call or a later one.
//!
//! | The record says | In charge | If the coordinator dies now |
//! | --- | --- | --- |
//! | `Copying` | The old store | The next one copies again. The new store holds no cluster, so nothing can use it |
//! | `Frozen` | The old store, whose commits wait | The first commit that has waited too long thaws it |
//! | `Moved` | The new store | The first process to follow gives that its cluster's record |

mod address;
mod store;

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use parking_lot::Mutex;
use reweave_types::ClusterId;
use tokio::time::{Instant, sleep};

pub use self::address::Address;
use crate::{
    Batch, Catalog, CatalogError, Found, Keyring, Read, Revision,
    record::encode_key,
    records::{Arrival, Cluster, Filling, Move, Sealed, Stage},
};

const POLL_WHILE_FROZEN: Duration = Duration::from_millis(50);
/// Writes need no coordinator, so none can stop them for longer than this.
const THAW_AFTER: Duration = Duration::from_secs(10);

pub type Connector = Arc<dyn Fn(&Address) -> Result<Catalog, CatalogError> + Send + Sync>;

/// Wraps the store in which a process was started. See [`Catalog::movable`].
#[derive(Clone)]
pub struct Movable {
    first: Arc<Home>,
    keyring: Keyring,
    connect: Connector,
    /// If not, it stays with its first store, and fails once that has been left.
    follows: bool,
}

/// One of the stores that the catalogue has been in.
struct Home {
    catalog: Catalog,
    /// Added to its revisions, so that none can be taken for one from an earlier store.
    offset: u64,
    /// Of its `Move` record, when that last let commits through.
    open_at: Mutex<Option<Revision>>,
    /// A revision at which it was frozen, and since when this process has known.
    frozen: Mutex<Option<(Revision, Instant)>>,
    /// The store that it has been left for, which may not yet be in charge.
    destination: OnceLock<Catalog>,
    next: OnceLock<Arc<Home>>,
}

/// What a fresh look at a store's `Move` record has shown.
enum Standing {
    Open(Option<Revision>),
    /// With the failure of a thaw, which need not trouble a read.
    Frozen(Result<(), CatalogError>),
    /// This process has gone on to the next store.
    Left,
}

impl Standing {
    fn is_left(&self) -> bool {
        matches!(self, Self::Left)
    }
}

impl Home {
    fn new(catalog: Catalog, offset: u64) -> Arc<Self> {
        Arc::new(Self {
            catalog,
            offset,
            open_at: Mutex::default(),
            frozen: Mutex::default(),
            destination: OnceLock::new(),
            next: OnceLock::new(),
        })
    }

    /// A coordinator that was only slow then fails to switch, and tries again.
    async fn thaw_if_overdue(&self, record: &Found<Move>) -> Result<(), CatalogError> {
        let since = {
            let mut frozen = self.frozen.lock();
            frozen.take_if(|(revision, _)| *revision != record.revision);
            frozen.get_or_insert((record.revision, Instant::now())).1
        };
        if since.elapsed() < THAW_AFTER {
            return Ok(());
        }
        let thawed = Move {
            stage: Stage::Copying,
            ..record.record.clone()
        };
        match self.catalog.commit(Batch::default().replace(record, &thawed)).await {
            // Only deletes can make room, and they wait for the thaw. So the move ends, with a delete.
            Err(error) if error.is_full() => self.catalog.commit(Batch::default().remove(record)).await.map(drop),
            outcome => outcome.map(drop),
        }
    }
}

impl Movable {
    pub(crate) fn new(catalog: Catalog, keyring: Keyring, connect: Connector) -> Self {
        Self {
            first: Home::new(catalog, 0),
            keyring,
            connect,
            follows: true,
        }
    }

    fn home(&self) -> &Arc<Home> {
        let mut home = &self.first;
        while let Some(next) = home.next.get().filter(|_| self.follows) {
            home = next;
        }
        home
    }

    /// The store that it is in, with no guard. It is for whoever carries out a move.
    pub fn bare(&self) -> &Catalog {
        &self.home().catalog
    }

    pub(crate) async fn pinned(&self) -> Result<Self, CatalogError> {
        while self.look(self.home()).await?.is_left() {}
        Ok(Self {
            first: Home::new(self.bare().clone(), 0),
            follows: false,
            ..self.clone()
        })
    }

    pub fn connect(&self, address: &Address) -> Result<Catalog, CatalogError> {
        (self.connect)(address)
    }

    pub fn seal(&self, address: &Address, cluster: ClusterId) -> Result<Sealed, CatalogError> {
        address.seal(&self.keyring, cluster)
    }

    pub fn destination(&self, record: &Move) -> Result<Address, CatalogError> {
        Address::open(&record.destination, &self.keyring).ok_or_else(|| {
            let why =
                "the address that it moves to is sealed under another root secret; if it has moved, give the new one";
            CatalogError::Refused(why.into())
        })
    }

    /// Whether this process could follow the move that is under way. One URL may lead two hosts to different servers.
    pub async fn check_destination(&self) -> Result<(), CatalogError> {
        let no_move = || CatalogError::Refused("it is not being moved".into());
        let record = self.bare().get::<Move>(&()).await?.ok_or_else(no_move)?;
        let target = self.connect(&self.destination(&record)?)?;
        match target.get::<Arrival>(&()).await? {
            Some(arrival) if arrival.id == record.id => Ok(()),
            _ => Err(another_store()),
        }
    }

    async fn look(&self, home: &Home) -> Result<Standing, CatalogError> {
        let record = home.catalog.get::<Move>(&()).await?;
        match &record {
            Some(record) if record.stage == Stage::Moved => {
                self.follow_move(home, record).await?;
                Ok(Standing::Left)
            }
            Some(record) if record.stage == Stage::Frozen => Ok(Standing::Frozen(home.thaw_if_overdue(record).await)),
            _ => {
                let revision = record.map(|record| record.revision);
                *home.open_at.lock() = revision;
                Ok(Standing::Open(revision))
            }
        }
    }

    /// After a commit's checks have failed: whether that may have been for the guard, which named `expected`.
    async fn should_retry(&self, home: &Home, expected: Option<Revision>) -> Result<bool, CatalogError> {
        let mut standing = self.look(home).await?;
        if matches!(standing, Standing::Open(revision) if revision == expected) {
            return Ok(false);
        }
        while let Standing::Frozen(thaw) = standing {
            thaw?;
            sleep(POLL_WHILE_FROZEN).await;
            standing = self.look(home).await?;
        }
        Ok(true)
    }

    async fn follow_move(&self, home: &Home, record: &Found<Move>) -> Result<(), CatalogError> {
        if !self.follows {
            return Err(CatalogError::Unavailable("it has moved to another store".into()));
        }
        if home.next.get().is_none() {
            // All calls in flight get here at once, and must share one pool. One that is not used never connects.
            let fresh = self.connect(&self.destination(record)?)?;
            let target = home.destination.get_or_init(|| fresh);
            take_charge(target, record.id).await?;
            check_is_successor(&home.catalog, target).await?;
            // No key of the old store was written after this record.
            let offset = home.offset.saturating_add(record.revision.0);
            let _ = home.next.set(Home::new(target.clone(), offset));
        }
        Ok(())
    }
}

fn another_store() -> CatalogError {
    CatalogError::Refused("from here, the address that it moves to leads to another store".into())
}

/// One that is being filled again is on its way to being the cluster's, by a restore or a recovery.
async fn check_is_successor(old: &Catalog, target: &Catalog) -> Result<(), CatalogError> {
    let id = |cluster: Option<Found<Cluster>>| cluster.map(|cluster| cluster.id);
    let is_filling = target.get::<Filling>(&()).await?.is_some();
    if is_filling || id(target.get(&()).await?) == id(old.get(&()).await?) {
        return Ok(());
    }
    Err(another_store())
}

/// Gives the new store its cluster's record, unless that has been done. Only a `Moved` in the old one allows this.
async fn take_charge(target: &Catalog, id: u64) -> Result<(), CatalogError> {
    let reads = [Read::record::<Filling>(&()), Read::record::<Arrival>(&())];
    let mut answers = target.read(&reads).await?;
    // A filling that is newer than the arrival is a later restore or recovery.
    if let (Some(filling), Some(arrival)) = (answers.record::<Filling>()?, answers.record::<Arrival>()?)
        && let Some(whole) = arrival.whole.as_ref().filter(|_| arrival.id == id)
        && arrival.revision > filling.revision
    {
        let mut batch = Batch::default().remove(&filling).unchanged(&arrival);
        batch
            .writes
            .push((encode_key::<Cluster>(&()), Some(whole.cluster.clone())));
        target.commit(batch).await?;
    }
    Ok(())
}
