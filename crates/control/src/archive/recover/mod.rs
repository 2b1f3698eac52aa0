//! Makes the catalogue again from the volumes alone.
//!
//! It finds the `sources`, has `choose` pick the newest state that can be `read` from them, and only then writes. It
//! holds a few files in memory at a time, however large the catalogue is.

mod choose;
mod read;
mod sources;

use std::{collections::BTreeMap, future::ready, sync::Arc};

use futures::TryStreamExt;
use itertools::Itertools;
use reweave_catalog::{
    Catalog, Entry, Span, Table,
    records::{Cluster, Filling, Hold, Leader, Origin, Time, Timeline, Waiting},
};
use reweave_datapath::{Members, Peers};
use reweave_types::VolumeId;
use reweave_volume::Disk;
use serde::Serialize;

use self::{choose::Choice, read::Reader, sources::Sources};
use super::{format::Codec, holders::are_enough};
use crate::{
    error::ControlError,
    refill::{Refill, is_of},
};

/// The journal's writes are gathered to this many bytes, so that a key that changes often is written once.
const WINDOW_BYTES: usize = 4 << 20;
const PAGE: usize = 4000;

/// A state of the catalogue that has been found on the volumes, and read through once.
pub struct Recovery {
    reader: Reader,
    choice: Choice,
    skipped: Vec<String>,
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Recovered {
    pub records: u64,
    /// When the last commit that it has was archived.
    pub time: Time,
    /// That commit's revision in the lost catalogue.
    pub revision: u64,
    pub timeline: u64,
    /// Those that the volumes still have too, from before a restore or a loss of commits.
    pub earlier_timelines: Vec<u64>,
    /// What could not be used, and why.
    pub skipped: Vec<String>,
    /// The cluster's volumes that were not among those read.
    pub absent_volumes: u64,
    /// A newer state may exist, so nothing is deleted until the user keeps this one.
    pub is_held: bool,
}

/// Whether a recovery would overwrite nothing of worth.
pub async fn is_blank(catalog: &Catalog) -> Result<bool, ControlError> {
    if catalog.get::<Filling>(&()).await?.is_some() {
        return Ok(true);
    }
    let is_unused = |page: Vec<Entry>| ready(page.iter().all(|entry| is_of_unused_cluster(&entry.key)));
    Ok(catalog.pages(Span::everything(), PAGE).try_all(is_unused).await?)
}

/// What a coordinator and agents leave in a catalogue that no node has joined. The first covers its sections.
fn is_of_unused_cluster(key: &[u8]) -> bool {
    is_of::<Cluster>(key) || is_of::<Leader>(key) || key.first() == Some(&(Table::Job as u8))
}

async fn ensure_blank(catalog: &Catalog) -> Result<(), ControlError> {
    if is_blank(catalog).await? {
        return Ok(());
    }
    let why = "this catalogue is not empty; recover into an empty one";
    Err(ControlError::Invalid(why.into()))
}

/// Recovers the newest state from the agents that are waiting for one now.
pub async fn recover_from_agents(catalog: &Catalog, peers: &Peers) -> Result<Recovered, ControlError> {
    Recovery::from_agents(catalog, peers, None).await?.fill(catalog).await
}

impl Recovery {
    /// Reads the volumes of the agents that have said in `catalog` that they are waiting. With no `timeline`, it takes
    /// the newest.
    pub async fn from_agents(catalog: &Catalog, peers: &Peers, timeline: Option<u64>) -> Result<Self, ControlError> {
        ensure_blank(catalog).await?;
        Self::find(Sources::of_agents(catalog, peers).await?, timeline).await
    }

    /// Each disk comes with what to call it in a message.
    pub async fn from_disks(disks: Vec<(String, Arc<dyn Disk>)>, timeline: Option<u64>) -> Result<Self, ControlError> {
        Self::find(Sources::of_disks(disks).await, timeline).await
    }

    async fn find(mut sources: Sources, timeline: Option<u64>) -> Result<Self, ControlError> {
        let cluster = sources.choose_cluster()?;
        let Sources { volumes, mut skipped } = sources;
        let reader = Reader::new(Codec(cluster), volumes);
        let choice = choose::newest(&reader, timeline, &mut skipped).await?;
        Ok(Self {
            reader,
            choice,
            skipped,
        })
    }

    /// Fills a catalogue that [`is_blank`]. If it is cut short, the catalogue still is, and it can be run again.
    pub async fn fill(mut self, catalog: &Catalog) -> Result<Recovered, ControlError> {
        let unused = catalog.get::<Cluster>(&()).await?;
        ensure_blank(catalog).await?;
        let mut refill = Refill::begin(catalog, unused.map(|cluster| cluster.revision)).await?;
        self.write_snapshot(&mut refill).await?;
        self.write_journal(&mut refill).await?;

        let members = Members::load_for(catalog, refill.cluster()?).await?;
        let absent = self.absent_volumes(&members);
        let hold = if choose::is_outrun(&self.reader, &self.choice) {
            Some("the catalogue was recovered without the archive's newest commits")
        } else if are_enough(&members, absent.iter().copied()) {
            Some("the catalogue was recovered without so many volumes that those may have a newer archive")
        } else {
            None
        };
        let was_held = catalog.get::<Hold>(&()).await?.is_some();
        let records = count_records(catalog).await?;

        let Choice { timeline, reach, .. } = self.choice;
        let origin = Origin {
            reached: hold.is_none().then_some((timeline, reach.0)),
        };
        refill.finish(origin, hold.map(Hold::new)).await?;

        self.skipped.extend(self.reader.troubles());
        let counts = choose::timelines(&self.reader).into_iter().map(Timeline::count);
        Ok(Recovered {
            records,
            time: self.choice.time,
            revision: reach.0,
            timeline: timeline.count(),
            earlier_timelines: counts.filter(|&count| count < timeline.count()).dedup().collect(),
            skipped: self.skipped,
            absent_volumes: absent.len() as u64,
            is_held: was_held || hold.is_some(),
        })
    }

    async fn write_snapshot(&self, refill: &mut Refill) -> Result<(), ControlError> {
        for part in self.choice.snapshot.parts(self.choice.timeline) {
            let file = self.reader.whole(part).await.ok_or_else(vanished)?;
            let entries = self.reader.codec.decode_entries(part, &file).ok_or_else(vanished)?;
            let writes = entries
                .iter()
                .map(|(key, value)| (key.0.to_vec(), Some(value.0.to_vec())));
            refill.write(writes.collect::<Vec<_>>()).await?;
        }
        Ok(())
    }

    async fn write_journal(&self, refill: &mut Refill) -> Result<(), ControlError> {
        let Choice { timeline, reach, .. } = self.choice;
        let mut journal = self.reader.journal(timeline, self.choice.snapshot.from);
        while journal.reached < reach {
            let mut window = BTreeMap::new();
            let mut window_bytes = 0;
            while journal.reached < reach && window_bytes < WINDOW_BYTES {
                let step = journal.step(|commit| {
                    // A copy that was out of reach the first time may now give more.
                    for write in commit.writes.iter().filter(|_| commit.revision <= reach.0) {
                        let value = write.value.map(|value| value.0.to_vec());
                        window_bytes += write.key.0.len() + value.as_ref().map_or(0, Vec::len);
                        window.insert(write.key.0.to_vec(), value);
                    }
                });
                if !step.await {
                    return Err(vanished());
                }
            }
            refill.write(window).await?;
        }
        Ok(())
    }

    fn absent_volumes(&self, members: &Members) -> Vec<VolumeId> {
        let was_read = |id: &VolumeId| self.reader.sources.iter().any(|source| source.identity.volume == *id);
        let in_use = members.volumes.iter().filter(|(_, volume)| !volume.gone);
        in_use.map(|(&id, _)| id).filter(|id| !was_read(id)).collect()
    }
}

fn vanished() -> ControlError {
    ControlError::Invalid("a volume stopped answering in mid-recovery; run it again".into())
}

/// The cluster's record is still to come, and takes the place of the filling's.
async fn count_records(catalog: &Catalog) -> Result<u64, ControlError> {
    let mut records = 0;
    let mut pages = catalog.pages(Span::everything(), PAGE);
    while let Some(page) = pages.try_next().await? {
        records += page.iter().filter(|entry| !is_of::<Waiting>(&entry.key)).count() as u64;
    }
    Ok(records)
}
