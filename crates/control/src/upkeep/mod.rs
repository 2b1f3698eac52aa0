//! Keeps an etcd under its quota, and lifts its ban on puts once there is room again.
//!
//! Deleting frees nothing in etcd until its history is compacted, and the file shrinks only when it is defragmented.
//! A host runs this beside its [`Control`](crate::Control) and not in it, since it must work when that cannot start.

mod gauges;
mod pace;
mod rules;

use std::{convert::Infallible, time::Duration};

use prometheus::Registry;
use reweave_catalog::{Catalog, CatalogError, Etcd, EtcdUsage, Revision, Room, Store};
use tokio::time::{Instant, sleep};

pub use self::rules::Tenancy;
use self::{
    gauges::Gauges,
    pace::{Pace, REST_FACTOR, Setback},
};

const EVERY: Duration = Duration::from_secs(5);
const WHEN_PRESSED: Duration = Duration::from_secs(1);
const FEED_LAG: Duration = Duration::from_millis(200);

/// It does nothing for a catalogue that is not in etcd.
pub struct Upkeep {
    catalog: Catalog,
    tenancy: Tenancy,
    registry: Registry,
    chores: Option<Chores>,
}

struct Chores {
    tenancy: Tenancy,
    gauges: Gauges,
    /// Since the last compaction.
    least_used_bytes: u64,
    compactions: Pace,
    /// Of defragmenting every member.
    rounds: Pace,
    /// The same while the alarm is up, so that the first does not wait for an earlier one's rest.
    rescues: Pace,
    /// Since the alarm went up.
    has_rescued: bool,
    setback: Setback,
}

impl Upkeep {
    /// Backups that are made through `catalog` or its clones are not cut off, except as the alarm goes up.
    pub fn new(catalog: &Catalog, tenancy: Tenancy, registry: &Registry) -> prometheus::Result<Self> {
        let mut upkeep = Self {
            catalog: catalog.clone(),
            tenancy,
            registry: registry.clone(),
            chores: None,
        };
        upkeep.take_up_chores()?;
        Ok(upkeep)
    }

    /// A catalogue that is not in etcd may move there.
    fn take_up_chores(&mut self) -> prometheus::Result<()> {
        if self.chores.is_none() && self.catalog.etcd().is_some() {
            self.chores = Some(Chores {
                tenancy: self.tenancy,
                gauges: Gauges::register(&self.registry)?,
                least_used_bytes: 0,
                compactions: Pace::default(),
                rounds: Pace::default(),
                rescues: Pace::default(),
                has_rescued: false,
                setback: Setback::default(),
            });
        }
        Ok(())
    }

    /// Does what is due now, and returns how long to wait before the next pass.
    pub async fn pass(&mut self) -> Duration {
        if let Err(error) = self.take_up_chores() {
            tracing::warn!("cannot maintain the catalogue: {error}");
        }
        let Some(chores) = &mut self.chores else { return EVERY };
        let Some(etcd) = self.catalog.etcd() else {
            // The catalogue has moved, and its old etcd must raise no alert.
            chores.gauges.clear();
            return EVERY;
        };
        chores.pass(etcd).await.unwrap_or_else(|error| {
            tracing::warn!("cannot maintain the catalogue: {error}");
            if error.is_full() { WHEN_PRESSED } else { EVERY }
        })
    }

    pub async fn run(mut self) -> Infallible {
        loop {
            sleep(self.pass().await).await;
        }
    }
}

impl Chores {
    async fn pass(&mut self, etcd: &Etcd) -> Result<Duration, CatalogError> {
        let mut usage = self.look(etcd).await;
        if self.tenancy == Tenancy::Guest || usage.members.iter().all(Option::is_none) {
            return Ok(EVERY);
        }
        if usage.is_alarmed {
            self.rescue(etcd, usage).await?;
            return Ok(WHEN_PRESSED);
        }
        self.has_rescued = false;

        let mut room = etcd.room_with(&usage).await?;
        if self.is_compaction_due(etcd, &usage, &room).await? && self.compact(etcd, &usage).await? {
            usage = self.look(etcd).await;
            self.least_used_bytes = usage.used_bytes();
            room = etcd.room_with(&usage).await?;
        }

        if self.is_round_due(etcd, &usage, &room).await? {
            defragment_all(etcd, &usage, &mut self.rounds, &mut self.setback).await?;
        } else if let Some(member) = self.member_to_defragment(&usage) {
            defragment(etcd, &[member], &mut self.setback).await?;
        } else if let Some(bytes) = rules::ballast_to_lay(&usage) {
            etcd.lay_ballast(bytes).await?;
        }
        Ok(if room == Room::Plenty { EVERY } else { WHEN_PRESSED })
    }

    async fn look(&mut self, etcd: &Etcd) -> EtcdUsage {
        let usage = etcd.usage().await;
        self.gauges.publish(&usage);
        self.least_used_bytes = self.least_used_bytes.min(usage.used_bytes());
        usage
    }

    /// etcd compacts by the clock if at all, which a burst of writes can outrun.
    async fn is_compaction_due(&self, etcd: &Etcd, usage: &EtcdUsage, room: &Room) -> Result<bool, CatalogError> {
        Ok(rules::has_grown(usage, self.least_used_bytes)
            || is_due_while_full(etcd, usage, room, &self.compactions, Etcd::SETTLING_WRITES).await?)
    }

    /// A page counts as used until nearly all of it is deleted, so only defragmenting shows what scattered deletes
    /// have freed.
    async fn is_round_due(&self, etcd: &Etcd, usage: &EtcdUsage, room: &Room) -> Result<bool, CatalogError> {
        let all_answer = usage.members.iter().all(Option::is_some);
        let has_rested = self.setback.is_over(Instant::now());
        Ok(all_answer && has_rested && is_due_while_full(etcd, usage, room, &self.rounds, 0).await?)
    }

    /// The first does not wait for a backup, since it often lifts the alarm. Later ones do, or none would ever end
    /// while objects are deleted.
    async fn is_rescue_due(&self, etcd: &Etcd) -> Result<bool, CatalogError> {
        let revision = etcd.revision().await?;
        let spares_backup = self.has_rescued && etcd.oldest_dump().is_some();
        let now = Instant::now();
        Ok(!spares_backup && self.setback.is_over(now) && self.rescues.is_due(revision, 1, now))
    }

    fn member_to_defragment(&self, usage: &EtcdUsage) -> Option<usize> {
        rules::member_to_defragment(usage, self.tenancy).filter(|_| self.setback.is_over(Instant::now()))
    }

    /// False if there was nothing to forget, as when a backup still reads what the last compaction left.
    async fn compact(&mut self, etcd: &Etcd, usage: &EtcdUsage) -> Result<bool, CatalogError> {
        let latest = followed_revision(etcd).await?;
        let revision = etcd.oldest_dump().map_or(latest, |dumped| dumped.min(latest));

        let began = Instant::now();
        let mut has_compacted = false;
        for step in rules::compaction_steps(usage, revision) {
            has_compacted |= etcd.compact_to(step).await?;
        }
        self.compactions.done(revision, Instant::now() + began.elapsed());
        if has_compacted {
            tracing::info!("compacted the catalogue's history up to revision {}", revision.0);
            etcd.settle().await?;
        }
        Ok(has_compacted)
    }

    /// Gives up all that can be spared. If that is not enough, it is done again as deletes come in.
    ///
    /// etcd counts pages as free only after a later put, and now takes none. So each member is defragmented whatever
    /// it reports, and even if another is away.
    async fn rescue(&mut self, etcd: &Etcd, mut usage: EtcdUsage) -> Result<(), CatalogError> {
        if rules::can_take_puts(&usage) != Some(true) {
            if self.is_rescue_due(etcd).await? {
                tracing::warn!("the catalogue has reached its quota; compacting and defragmenting it");
                etcd.drop_ballast().await?;
                etcd.compact_to(followed_revision(etcd).await?).await?;
                self.has_rescued = true;
                defragment_all(etcd, &usage, &mut self.rescues, &mut self.setback).await?;
            } else if let Some(member) = self.member_to_defragment(&usage) {
                defragment(etcd, &[member], &mut self.setback).await?;
            }
            usage = self.look(etcd).await;
        }

        // If the quota is not known, etcd raises the alarm again where it must.
        if rules::can_take_puts(&usage) != Some(false) {
            for member in etcd.full_members().await? {
                etcd.allow_writes(member).await?;
            }
            tracing::info!("lifted the catalogue's alarm");
        }
        Ok(())
    }
}

/// The latest revision, once the followers of the feed have had time to get it. A compaction cuts off those that lag.
async fn followed_revision(etcd: &Etcd) -> Result<Revision, CatalogError> {
    let latest = etcd.revision().await?;
    sleep(FEED_LAG).await;
    Ok(latest)
}

async fn is_due_while_full(
    etcd: &Etcd,
    usage: &EtcdUsage,
    room: &Room,
    pace: &Pace,
    own_commits: u64,
) -> Result<bool, CatalogError> {
    if !matches!(room, Room::Full(_)) {
        return Ok(false);
    }
    let revision = etcd.revision().await?;
    let now = Instant::now();
    Ok(pace.is_due(revision, rules::commits_that_matter(usage), now) || pace.is_overdue(revision, own_commits, now))
}

/// Those that answer, one at a time.
async fn defragment_all(
    etcd: &Etcd,
    usage: &EtcdUsage,
    pace: &mut Pace,
    setback: &mut Setback,
) -> Result<(), CatalogError> {
    let revision = etcd.revision().await?;
    let began = Instant::now();
    let answering = (0..usage.members.len()).filter(|&member| usage.members[member].is_some());
    defragment(etcd, &Vec::from_iter(answering), setback).await?;
    pace.done(revision, Instant::now() + began.elapsed() * REST_FACTOR);
    Ok(())
}

async fn defragment(etcd: &Etcd, members: &[usize], setback: &mut Setback) -> Result<(), CatalogError> {
    let began = Instant::now();
    for &member in members {
        tracing::info!("defragmenting catalogue member {member}");
        let outcome = etcd.defragment(member).await;
        outcome.inspect_err(|_| setback.note(began, Instant::now()))?;
    }
    Ok(())
}
