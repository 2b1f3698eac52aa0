//! The archive's files on the volumes: lists, writes, reads and removes their copies.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::future::{BoxFuture, join_all};
use parking_lot::{Mutex, MutexGuard};
use reweave_datapath::{Fault, Peer, Peers};
use reweave_types::VolumeId;
use reweave_volume::{ChunkError, Purpose};
use tokio::time::Instant;

use super::{
    avoided::Avoided,
    copies::Copies,
    format::Codec,
    holders::{Holders, Volumes, are_enough, spread},
    name::FileName,
};
use crate::{
    error::ControlError,
    policy::SharedPolicy,
    state::{Health, Monitor, Presence, StripeCache},
};

/// What a file is filled to, unless chunks are smaller.
const FILE_BYTES: u64 = 2 << 20;
/// Catches files that have vanished, and those that an earlier coordinator wrote late.
const LIST_EVERY: Duration = Duration::from_secs(600);
/// The holders, and then stand-ins for those that failed, and for those.
const ROUNDS: usize = 3;

/// Returns when the limit on the uplinks lets so many more bytes move.
pub(crate) type Limiter = Box<dyn Fn(usize) -> BoxFuture<'static, ()> + Send + Sync>;

/// Whether a transfer keeps to the limit on the uplinks.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Speed {
    /// For what the archive cannot be whole without.
    Full,
    Limited,
}

pub(super) struct Files {
    peers: Peers,
    policy: SharedPolicy,
    stripes: Arc<StripeCache>,
    pub(super) monitor: Arc<Monitor>,
    limiter: Limiter,
    copies: Mutex<Copies>,
    holders: Mutex<Holders>,
    listed: Mutex<BTreeMap<VolumeId, Listed>>,
    avoided: Mutex<Avoided>,
    /// Held while a volume is listed or loses files, so that a listing never brings back what was just removed.
    turn: tokio::sync::Mutex<()>,
}

#[derive(Clone, Copy)]
struct Listed {
    attachment: u64,
    fence: u64,
    /// `None` once it is known to be out of date.
    when: Option<Instant>,
}

/// What each volume allowed when it was last listed.
pub(super) type Fences = BTreeMap<VolumeId, u64>;

/// What is where.
impl Files {
    pub(super) fn new(
        peers: &Peers,
        policy: &SharedPolicy,
        stripes: &Arc<StripeCache>,
        monitor: &Arc<Monitor>,
        limiter: Limiter,
    ) -> Self {
        Self {
            peers: peers.clone(),
            policy: policy.clone(),
            stripes: stripes.clone(),
            monitor: monitor.clone(),
            limiter,
            copies: Mutex::default(),
            holders: Mutex::default(),
            listed: Mutex::default(),
            avoided: Mutex::default(),
            turn: tokio::sync::Mutex::default(),
        }
    }

    pub(super) fn copies(&self) -> MutexGuard<'_, Copies> {
        self.copies.lock()
    }

    pub(super) fn holders(&self) -> Holders {
        self.holders.lock().clone()
    }

    pub(super) fn codec(&self) -> Codec {
        Codec(self.monitor.health().members.cluster.id)
    }

    /// No more than a chunk, by which a volume's reserve is measured.
    pub(super) fn file_bytes(&self) -> usize {
        let chunk_bytes = self.monitor.health().members.cluster.settings.chunk_bytes;
        chunk_bytes.min(FILE_BYTES) as usize
    }

    pub(super) fn fences(&self) -> Fences {
        let listed = self.listed.lock();
        listed.iter().map(|(&volume, listed)| (volume, listed.fence)).collect()
    }

    /// Whether the volumes that have not been listed are too few to have all the copies of the newest file. Those that
    /// drain are given none.
    pub(super) fn has_seen_enough(&self) -> bool {
        let health = self.monitor.health();
        let members = &health.members;
        let listed = self.fences();
        let in_use = members.volumes.iter().filter(|(_, volume)| !volume.gone);
        let unlisted = in_use.map(|(&id, _)| id).filter(|id| !listed.contains_key(id));
        !are_enough(members, unlisted.filter(|&id| !health.is_draining(id)))
    }

    pub(super) fn list_again_soon(&self) {
        for listed in self.listed.lock().values_mut() {
            listed.when = None;
        }
    }

    /// Lists the volumes that are due, forgets those that are gone or long silent, and chooses the holders.
    pub(super) async fn look(&self) {
        let _turn = self.turn.lock().await;
        let health = self.monitor.health();
        let is_gone = |&volume: &VolumeId| !health.is_up(volume) && !self.is_awaited(&health, volume);
        let gone: Vec<VolumeId> = self.fences().into_keys().filter(is_gone).collect();
        for volume in gone {
            self.listed.lock().remove(&volume);
            let copies = &mut *self.copies();
            for name in copies.on(volume) {
                copies.forget(name, volume);
            }
        }

        let due = health.working_volumes().filter(|volume| {
            let last = self.listed.lock().get(&volume.id).copied();
            let last = last.filter(|last| last.attachment == volume.attachment);
            last.and_then(|last| last.when)
                .is_none_or(|when| when.elapsed() >= LIST_EVERY)
        });
        let lists: Vec<_> = due
            .map(|volume| self.list(&health, volume.id, volume.attachment))
            .collect();
        join_all(lists).await;
        self.choose_holders(&health);
    }

    async fn list(&self, health: &Health, volume: VolumeId, attachment: u64) {
        let Some(peer) = health.server_of(volume) else { return };
        // A file that is written meanwhile may be missed, and must not be forgotten for that.
        let mut vanished = self.copies().on(volume);
        let Ok(listing) = self.peers.list_archive(peer, volume).await else {
            return;
        };

        let mut copies = self.copies();
        for file in listing.files {
            if let Ok(name) = file.name.parse() {
                vanished.remove(&name);
                copies.note_listed(name, volume, file.bytes);
            }
        }
        for name in vanished {
            copies.forget(name, volume);
        }
        drop(copies);

        let listed = Listed {
            attachment,
            fence: listing.fence,
            when: Some(Instant::now()),
        };
        self.listed.lock().insert(volume, listed);
    }

    fn choose_holders(&self, health: &Health) {
        let mut present = self.holders();
        if present.volumes.is_empty() {
            let newest = self.copies().iter().next_back().map(|(_, file)| file.good.clone());
            present = Holders::found(newest.unwrap_or_default());
        }

        let is_kept = |&volume: &VolumeId| self.is_awaited(health, volume) && !health.is_draining(volume);
        let mut usable = self.writable(health);
        usable.extend(present.volumes.iter().copied().filter(is_kept));
        *self.holders.lock() = present.next(&health.members, &self.stripes, &usable);
    }

    /// Whether the volume is silent, but may only be rebooting. That moves nothing.
    fn is_awaited(&self, health: &Health, volume: VolumeId) -> bool {
        let patience = self.policy.get().repair_after;
        matches!(health.volumes.get(&volume), Some(&Presence::Silent(since)) if health.seen - since < patience)
    }

    /// The volumes that can take a file now.
    pub(super) fn writable(&self, health: &Health) -> Volumes {
        let avoided = self.avoided.lock();
        let listed = self.listed.lock();
        let working = health.working_volumes();
        let with_room = working.filter(|volume| volume.space.admits(Purpose::Reclaim, 0));
        let is_fit =
            |id: &VolumeId| listed.contains_key(id) && !avoided.contains(health, *id) && !health.is_draining(*id);
        with_room.map(|volume| volume.id).filter(is_fit).collect()
    }
}

/// Moving bytes.
impl Files {
    /// Gives each holder a copy, with stand-ins for those that cannot take one. It fails only if there is no copy at all.
    pub(super) async fn write(&self, name: FileName, bytes: &[u8], speed: Speed) -> Result<(), ControlError> {
        let mut tried = Volumes::new();
        let mut cause = "no volume can take it".to_owned();
        for _ in 0..ROUNDS {
            let health = self.monitor.health();
            let targets = self.targets(&health, name, &tried);
            let writes = targets
                .iter()
                .map(|&volume| self.write_copy(&health, volume, name, bytes, speed));
            for fault in join_all(writes).await.into_iter().filter_map(Result::err) {
                cause = fault.to_string();
            }
            tried.extend(targets);
        }
        if self.copies().get(name).good.is_empty() {
            // With nothing better left, each is worth another try.
            self.avoided.lock().clear();
            return Err(ControlError::Invalid(format!("cannot write the archive: {cause}")));
        }
        Ok(())
    }

    /// The volumes that should get a copy of the file next.
    pub(super) fn targets(&self, health: &Health, name: FileName, tried: &Volumes) -> Volumes {
        let holders = self.holders();
        let candidates = &self.writable(health) - tried;
        let present = self.copies().get(name).good;

        let mut chosen = &present | &(&holders.volumes & &candidates);
        chosen.retain(|&volume| !health.is_draining(volume));
        spread(
            &health.members,
            &mut chosen,
            &Vec::from_iter(candidates),
            holders.wanted,
        );
        &chosen - &present
    }

    async fn write_copy(
        &self,
        health: &Health,
        volume: VolumeId,
        name: FileName,
        bytes: &[u8],
        speed: Speed,
    ) -> Result<(), Fault> {
        let peer = server_of(health, volume)?;
        let began = Instant::now();
        let admit = |len| self.admit(len, speed);
        let written = self
            .peers
            .write_archive(peer, volume, name.to_string(), bytes, admit)
            .await;
        match &written {
            Ok(()) => self.copies().note_written(name, volume, bytes.len() as u64),
            // A node that turns the call away at once is only restarting, and costs no time.
            Err(Fault::Unreachable { .. }) if began.elapsed() < Duration::from_secs(1) => {}
            Err(_) => self.avoided.lock().note(health, volume),
        }
        written
    }

    async fn admit(&self, bytes: usize, speed: Speed) {
        if speed == Speed::Limited {
            (self.limiter)(bytes).await;
        }
    }

    /// The first copy that is whole.
    pub(super) async fn read(&self, name: FileName, speed: Speed) -> Option<Vec<u8>> {
        let volumes = self.copies().get(name).good;
        for volume in volumes {
            if let Some(bytes) = self.read_copy(volume, name, speed).await {
                return Some(bytes);
            }
        }
        None
    }

    /// A copy that is not whole is noted as damaged.
    pub(super) async fn read_copy(&self, volume: VolumeId, name: FileName, speed: Speed) -> Option<Vec<u8>> {
        let health = self.monitor.health();
        let peer = health.server_of(volume)?;
        let admit = |len| self.admit(len, speed);
        match self.peers.read_archive(peer, volume, name.to_string(), admit).await {
            Ok(bytes) if self.codec().is_whole(name, &bytes) => return Some(bytes),
            Ok(_) | Err(Fault::Storage { .. }) => {}
            Err(_) => return None,
        }
        let mut copies = self.copies();
        // It may instead have been removed meanwhile.
        if copies.get(name).good.contains(&volume) {
            tracing::warn!("the archive's file {name}, on node {}, is damaged", peer.name);
            copies.note_damaged(name, volume);
        }
        None
    }

    /// Files that stay only take room. A later listing finds them again.
    pub(super) async fn remove(&self, volume: VolumeId, names: &[FileName], fence: u64) {
        let _turn = self.turn.lock().await;
        let health = self.monitor.health();
        let is_avoided = self.avoided.lock().contains(&health, volume);
        let Some(peer) = health.server_of(volume).filter(|_| !is_avoided) else {
            return;
        };

        // From here on nobody may count on these copies, whatever the answer.
        for &name in names {
            self.copies().forget(name, volume);
        }
        let names: Vec<String> = names.iter().map(FileName::to_string).collect();
        let Err(fault) = self.peers.remove_archive(peer, volume, &names, fence).await else {
            return;
        };
        if let Fault::Storage { .. } = fault {
            tracing::info!("old files of the archive stay for now: {fault}");
            self.avoided.lock().note(&health, volume);
        }
        if let Some(listed) = self.listed.lock().get_mut(&volume) {
            listed.when = None;
        }
    }
}

fn server_of(health: &Health, volume: VolumeId) -> Result<&Peer, Fault> {
    health.server_of(volume).ok_or_else(|| Fault::Storage {
        volume,
        chunk: None,
        error: ChunkError::Disk("it does not answer".into()),
    })
}
