//! Opens a stripe: takes the next number, and commits the stripe's record.

use std::{sync::Arc, time::Duration};

use reweave_catalog::{
    Batch, Catalog, Found, Revision,
    records::{Chunk, Cluster, Detour, Format, NextStripe, Settings, Stripe, VersionedCluster},
};
use reweave_placement::Placer;
use reweave_types::{CopyId, StripeId};
use reweave_volume::Purpose;
use tokio::time::Instant;

use super::{
    appenders::Appenders,
    ask::{Answers, Asker},
    place::{IfSlow, Placement, Placing},
    record::OpenRecord,
    row,
    slots::{Slot, Slots},
    stripe::{Failure, OpenStripe},
    ways::Ways,
};
use crate::{
    directory::Directory,
    error::DataError,
    members::Members,
    peer::{Fault, Peers},
};

/// Gateways race for stripe numbers, and one of them wins each round.
const MAX_RACES: usize = 200;
/// After a fan-out has failed, stripes do without for this long. That shows who is at fault, or gets around it.
const DIRECT_FOR: Duration = Duration::from_secs(60);

pub(super) struct Opener {
    slots: Slots,
    /// The one that the writer runs on, if any.
    node: String,
    purpose: Purpose,
    catalog: Catalog,
    directory: Arc<Directory>,
    peers: Peers,
    asker: Asker,
    last_placer: Option<LastPlacer>,
    direct_until: Option<Instant>,
}

/// The placer of the last stripe, and the settings that it was made for.
struct LastPlacer {
    settings: Settings,
    placer: Placer,
}

/// What stripes are placed by, for as long as the cluster's record has this revision.
struct ClusterView {
    revision: Option<Revision>,
    members: Arc<Members>,
    placer: Placer,
}

impl Opener {
    pub(super) fn new(
        name: &str,
        node: &str,
        purpose: Purpose,
        catalog: Catalog,
        directory: Arc<Directory>,
        peers: Peers,
    ) -> Self {
        Self {
            slots: Slots::new(name),
            node: node.into(),
            purpose,
            catalog,
            directory,
            asker: Asker::new(purpose, peers.clone()),
            peers,
            last_placer: None,
            direct_until: None,
        }
    }

    /// Keeps the next stripes away from what ended the last.
    pub(super) fn avoid(&mut self, failure: &Failure) {
        match failure {
            // A node that only restarted is fit for the next stripe, and one that is down stays a suspect.
            Failure::Append {
                fault: fault @ Fault::Unreachable { .. },
                ..
            } => self.peers.suspect_if_silent(fault),
            Failure::Append { volume, fault } | Failure::Stalled { volume, fault } => {
                self.peers.suspect_if_silent(fault);
                self.asker.avoid(*volume);
            }
            Failure::FanOut(_) => self.direct_until = Some(Instant::now() + DIRECT_FOR),
            Failure::Sealed | Failure::Catalog(_) => {}
        }
    }

    pub(super) async fn open(&mut self) -> Result<OpenStripe, DataError> {
        let opened = self.try_to_open(IfSlow::UseIt).await?;
        Ok(opened.expect("it does not give up for slow nodes"))
    }

    /// `None` if a stripe without slow nodes would be less safe than one with them.
    pub(super) async fn open_without_slow(&mut self) -> Result<Option<OpenStripe>, DataError> {
        self.try_to_open(IfSlow::GiveUp).await
    }

    /// The record is committed before any file is made, because a file of a stripe that the catalogue does not know
    /// would pass for a leftover (invariant 5).
    ///
    /// A crash before the commit leaves nothing. One after it leaves an empty, open stripe, which the coordinator seals
    /// and removes when it sees this gateway with a later one open.
    async fn try_to_open(&mut self, if_slow: IfSlow) -> Result<Option<OpenStripe>, DataError> {
        let slot = self.slots.take();
        let mut last_view: Option<ClusterView> = None;
        let mut answers = Answers::default();
        for _ in 0..MAX_RACES {
            let (cluster, counter) = tokio::try_join!(
                self.catalog.get::<VersionedCluster>(&()),
                self.catalog.get::<NextStripe>(&())
            )?;
            let format = cluster.as_ref().map_or(Format::V1, |cluster| cluster.format);
            let number = counter.as_deref().cloned().unwrap_or(NextStripe(StripeId(0)));
            let Some(id) = number.identity(format) else {
                return Err(DataError::Unwritable(
                    "the cluster has used all its stripe numbers".into(),
                ));
            };
            let cluster_revision = cluster.map(|cluster| cluster.revision);
            let mut view = match last_view.take() {
                Some(view) if view.revision == cluster_revision => view,
                _ => self.load_view(cluster_revision).await?,
            };

            let placing = Placing::new(&self.peers, &view.members, &mut view.placer, id, &mut answers);
            let Some(placement) = placing.run(&self.asker, if_slow).await? else {
                self.keep_placer(view);
                return Ok(None);
            };
            let record = new_record(&view.members.cluster.settings, &placement, &slot);
            self.refuse_unsafe_compaction(&view.members, &record)?;

            // The first condition gives each number to one stripe. The second fails if a node has started draining
            // meanwhile, since that rewrites the cluster's record. So a draining node gets no new stripe. It also fails
            // if the format has been raised, so identities keep rising.
            let mut batch = Batch::default()
                .expect::<NextStripe>(&(), counter.map(|counter| counter.revision))
                .expect::<Cluster>(&(), view.revision)
                .put(&(), &number.raised())
                .create(&id, &record);
            if format >= Format::V2 {
                for slow in &placement.stand_ins.slow {
                    batch = batch.put(&(slow.name.clone(), id), &Detour);
                }
            }
            let Some(revision) = self.catalog.commit(batch).await? else {
                last_view = Some(view);
                continue;
            };

            let stripe = Found {
                key: id,
                record,
                revision,
            };
            let opened = self.start(&view.members, stripe, placement, slot);
            self.keep_placer(view);
            return Ok(Some(opened));
        }
        Err(DataError::Unwritable(
            "other gateways keep taking the next stripe's number".into(),
        ))
    }

    fn start(&self, members: &Members, stripe: Found<Stripe>, placement: Placement, slot: Slot) -> OpenStripe {
        let may_fan_out = self.direct_until <= Some(Instant::now());
        let ways = Ways::from(&self.node, members, &stripe, may_fan_out);
        let cluster = members.cluster.id;
        let appenders = Appenders::start(&self.peers, cluster, self.purpose, &stripe, placement.chunks, ways);
        let record = OpenRecord::new(self.catalog.clone(), stripe, slot);
        OpenStripe::new(self.peers.clone(), cluster, record, placement.stand_ins, appenders)
    }

    fn keep_placer(&mut self, view: ClusterView) {
        self.last_placer = Some(LastPlacer {
            settings: view.members.cluster.settings.clone(),
            placer: view.placer,
        });
    }

    async fn load_view(&mut self, revision: Option<Revision>) -> Result<ClusterView, DataError> {
        let members = self.directory.get(Duration::ZERO).await?;
        let placer = self.take_placer(&members)?;
        Ok(ClusterView {
            revision,
            members,
            placer,
        })
    }

    /// The last placer, which is far along its deal, unless the settings or the nodes have changed.
    fn take_placer(&mut self, members: &Members) -> Result<Placer, DataError> {
        let settings = &members.cluster.settings;
        let topology = members.placeable();
        match self.last_placer.take() {
            Some(last) if last.settings == *settings && *last.placer.topology() == topology => Ok(last.placer),
            _ => settings
                .placer(topology)
                .map_err(|error| DataError::Unwritable(error.to_string())),
        }
    }

    /// Compaction can wait, so it takes no stripe that cannot lose a failure domain. An upload does take one.
    fn refuse_unsafe_compaction(&self, members: &Members, record: &Stripe) -> Result<(), DataError> {
        let tolerate = members.cluster.settings.tolerate.max(1);
        let view = members.view(record, |_, _| true);
        let misplaced = view.unsafely_placed(view.readable, &members.topology, tolerate.into());
        if self.purpose == Purpose::Reclaim && !misplaced.is_empty() {
            return Err(DataError::Unwritable(
                "with nodes down or full, the copies would be less safe".into(),
            ));
        }
        Ok(())
    }
}

fn new_record(settings: &Settings, placement: &Placement, slot: &Slot) -> Stripe {
    let chunks = placement.chunks.iter().map(|destination| Chunk {
        volume: destination.volume,
        copy: CopyId::random(),
        digest: 0,
        damaged: false,
    });
    Stripe {
        code: settings.code.clone(),
        capacity: row::capacity(settings),
        blocks: 0,
        writer: Some(slot.writer_name()),
        chunks: chunks.collect(),
    }
}
