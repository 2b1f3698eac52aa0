//! Deletes the files of dead chunks, once they have been dead for the grace period and their stripes are whole.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::{StreamExt, TryStreamExt, future::join_all, stream};
use parking_lot::Mutex;
use reweave_catalog::{
    Batch, CatalogError, Found, Revision, Span,
    records::{Dead, Kept, Stripe},
};
use reweave_datapath::{Fault, Fence, Peer, Peers, chunk_spec};
use reweave_types::{ChunkId, VolumeId};
use tokio::time::Instant;

use super::{due::DueRecords, grace::Grace};
use crate::{
    archive::Archive,
    backup::Backups,
    error::ControlError,
    failures::{Failures, Pass, Task},
    integrity::{Verdict, Verifier},
    state::{CachedStripe, ChunkFile, Findings, Health, Monitor, Owner, Presence, StripeCache, read_hold},
    term::Term,
};

const CALLS: usize = 8;
/// The dead files of one volume whose names are kept in memory.
const MOST_LISTED: usize = 20_000;
/// While a file cannot be deleted, the chunk that took its place is read again only this often.
const READ_BACK_EVERY: Duration = Duration::from_secs(3600);

pub(crate) struct DeadFiles {
    term: Term,
    peers: Peers,
    stripes: Arc<StripeCache>,
    monitor: Arc<Monitor>,
    findings: Arc<Findings>,
    verifier: Arc<Verifier>,
    grace: Arc<Grace>,
    backups: Arc<Backups>,
    archive: Arc<Archive>,
    failures: Arc<Failures>,
    /// When each chunk was read whole, for the sake of a file that then could not be deleted.
    read_back: Mutex<BTreeMap<ChunkId, Instant>>,
    /// Held for a pass. Two at once would each raise a fence against the other.
    due: tokio::sync::Mutex<BTreeMap<VolumeId, DueRecords<Dead>>>,
}

impl DeadFiles {
    #[expect(
        clippy::too_many_arguments,
        reason = "a delete cannot be undone, so many parts have a say"
    )]
    pub(crate) fn new(
        term: &Term,
        peers: &Peers,
        stripes: &Arc<StripeCache>,
        monitor: &Arc<Monitor>,
        findings: &Arc<Findings>,
        verifier: &Arc<Verifier>,
        grace: &Arc<Grace>,
        backups: &Arc<Backups>,
        archive: &Arc<Archive>,
        failures: &Arc<Failures>,
    ) -> Self {
        Self {
            term: term.clone(),
            peers: peers.clone(),
            stripes: stripes.clone(),
            monitor: monitor.clone(),
            findings: findings.clone(),
            verifier: verifier.clone(),
            grace: grace.clone(),
            backups: backups.clone(),
            archive: archive.clone(),
            failures: failures.clone(),
            read_back: Mutex::default(),
            due: tokio::sync::Mutex::default(),
        }
    }

    /// Deletes the files that have had their grace, and that neither the newest backup nor the archive needs.
    pub(crate) async fn delete_due(&self) -> Result<(), ControlError> {
        let mut listings = self.due.lock().await;
        self.read_back.lock().retain(|_, when| when.elapsed() < READ_BACK_EVERY);
        let expired = self.grace.expired().await?;
        if read_hold(self.term.catalog()).await?.is_some() {
            self.stop_late_deletes().await;
            return Ok(());
        }
        let Some(expired) = expired else {
            return Ok(());
        };
        if !self.term.is_claimed() {
            return Ok(());
        }
        let due = expired.min(self.backups.backed_up()).min(self.archive.archived());

        let health = &*self.monitor.health();
        let pass = self.failures.pass(Task::DeleteChunks);
        listings.retain(|volume, _| health.volumes.contains_key(volume));
        for volume in health.volumes.keys() {
            let listing = || DueRecords::new(self.term.catalog(), Span::under::<Dead>(volume), MOST_LISTED);
            listings.entry(*volume).or_insert_with(listing);
        }
        let is_silent = |volume| matches!(health.volumes[volume], Presence::Silent(_));
        let swept = Vec::from_iter(listings.keys().filter(|&volume| !is_silent(volume)).copied());
        let sweep = |volume| VolumeSweep::new(self, health, volume).run(&pass, &listings[&volume], due);
        let volumes = stream::iter(swept.iter().copied()).map(Ok);
        volumes.try_for_each_concurrent(CALLS, sweep).await?;
        if swept.iter().all(|volume| listings[volume].gave_all_by(due)) {
            pass.end();
        }
        Ok(())
    }

    /// A delete that was sent before the hold began, perhaps by another coordinator, may still be on its way. A volume
    /// that does not answer now gets its fence in a later pass.
    async fn stop_late_deletes(&self) {
        let health = &*self.monitor.health();
        let raise = |volume| async move {
            if let Some(peer) = health.server_of(volume) {
                let _ = self.peers.raise_fence(peer, volume).await;
            }
        };
        let volumes = stream::iter(health.volumes.keys().copied());
        volumes.for_each_concurrent(CALLS, raise).await;
        // Files that could not be deleted are no longer being tried.
        self.failures.pass(Task::DeleteChunks).end();
    }

    /// Whether a volume that is nearly full has dead chunks that only wait for their grace to end.
    pub(crate) async fn room_is_coming(&self, health: &Health) -> Result<bool, ControlError> {
        if health.hold.is_some() {
            return Ok(false);
        }
        let tight = health.working_volumes().filter(|volume| health.is_tight(volume));
        let tight: Vec<VolumeId> = tight.map(|volume| volume.id).collect();
        for volume in tight {
            let mut records = self.term.catalog().scan::<Dead>(Span::under::<Dead>(&volume).narrow());
            while let Some(record) = records.next().await {
                let dead = match record {
                    Err(CatalogError::Unreadable(_)) => continue,
                    record => record?,
                };
                let is_stuck = self.failures.may_be_failing(Task::DeleteChunks, &item(&dead));
                if !is_stuck && !self.may_be_needed(health, dead.chunk()) {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// Whether the file's stripe lacks a chunk. If it lost one more, this file might be what saves it.
    fn may_be_needed(&self, health: &Health, chunk: ChunkId) -> bool {
        let stripe = self.stripes.get(chunk.stripe);
        stripe.is_some_and(|stripe| !health.missing(&stripe).is_empty() || self.findings.is_reported(&stripe))
    }

    /// The last look at the nodes is seconds old, and saw no files. So this looks at each file, and reads the one that
    /// took the place of `old`.
    async fn is_whole(&self, health: &Health, stripe: &CachedStripe, old: ChunkFile) -> Result<bool, ControlError> {
        let looks = join_all((0..stripe.chunks.len()).map(|index| self.looks_good(health, stripe, index))).await;
        let Some(looks_good) = looks.into_iter().collect::<Option<Vec<bool>>>() else {
            return Ok(false);
        };
        for (index, looks_good) in looks_good.into_iter().enumerate() {
            let was_read = || self.read_back.lock().contains_key(&stripe.chunk_id(stripe.key, index));
            let needs_reading = !looks_good || (index == old.index() && !was_read());
            if needs_reading && self.verifier.verify(health, stripe, index).await? != Verdict::Good {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// `None` if the chunk's volume does not answer.
    async fn looks_good(&self, health: &Health, stripe: &CachedStripe, index: usize) -> Option<bool> {
        let volume = stripe.chunks[index].volume;
        let peer = health.server_of(volume)?;
        let file = [(chunk_spec(stripe.key, stripe, index), stripe.blocks)];
        let results = self.peers.check(peer, volume, &file).await.ok()?;
        Some(results == [Ok(())])
    }

    fn note_read_back(&self, stripe: &CachedStripe, index: usize) {
        if index < stripe.chunks.len() {
            let chunk = stripe.chunk_id(stripe.key, index);
            self.read_back.lock().entry(chunk).or_insert_with(Instant::now);
        }
    }
}

fn item(dead: &Found<Dead>) -> String {
    let chunk = dead.chunk();
    format!("copy {} of {chunk} on volume {}", chunk.copy, dead.volume())
}

/// One pass over the dead files of one volume.
struct VolumeSweep<'a> {
    files: &'a DeadFiles,
    health: &'a Health,
    volume: VolumeId,
    fence: Option<Fence>,
    /// The node has stopped answering, an adoption has raised a newer fence, or a hold has begun. None is a file's fault.
    interrupted: bool,
}

impl<'a> VolumeSweep<'a> {
    fn new(files: &'a DeadFiles, health: &'a Health, volume: VolumeId) -> Self {
        Self {
            files,
            health,
            volume,
            fence: None,
            interrupted: false,
        }
    }

    async fn run(mut self, pass: &Pass<'_>, listing: &DueRecords<Dead>, due: Revision) -> Result<(), ControlError> {
        let mut records = listing.by(due).await?;
        while !self.interrupted
            && let Some(record) = records.next().await
        {
            if let Some(dead) = pass.readable(record)? {
                pass.attempt(item(&dead), self.clear(&dead)).await?;
            }
        }
        Ok(())
    }

    /// Deletes the file, and then its record. A crash in between leaves a record with no file, which a later pass
    /// removes. Of a file that is `Kept`, or on a volume that is gone, only the record goes.
    async fn clear(&mut self, dead: &Found<Dead>) -> Result<(), ControlError> {
        let files = self.files;
        if let Some(peer) = self.health.server_of(self.volume) {
            if files.may_be_needed(self.health, dead.chunk()) {
                return Ok(());
            }
            let is_kept = files.term.catalog().get::<Kept>(&dead.key).await?.is_some();
            if !is_kept && !self.delete(peer, dead).await? {
                return Ok(());
            }
        }
        files.term.commit(Batch::default().remove(dead)).await.map(drop)
    }

    /// True if the `Dead` record can go, and false if the file must stay for now.
    ///
    /// No file is deleted that a stripe names, or whose stripe lacks a chunk. Only step 4 deletes anything, so a crash
    /// before it leaves the file and its record as they were.
    async fn delete(&mut self, peer: &Peer, dead: &Found<Dead>) -> Result<bool, ControlError> {
        let files = self.files;
        let file = ChunkFile::of(dead);
        let id = file.chunk.stripe;

        // 1. Make sure that the stripe, if it still exists, can do without the file.
        let stripe = files.stripes.get(id);
        if let Some(stripe) = &stripe
            && !files.is_whole(self.health, stripe, file).await?
        {
            return Ok(false);
        }

        // 2. Lock the stripe, and raise the volume's fence before the last look at the records. An adoption that this
        //    look misses raises a newer one, and the node then refuses the delete.
        let Some(_lock) = files.stripes.try_lock(id, Owner::Deletion) else {
            return Ok(false);
        };
        let Some(fence) = self.fence(peer).await? else {
            return Ok(false);
        };

        // 3. Look for a hold, and read both records again.
        let catalog = files.term.catalog();
        if read_hold(catalog).await?.is_some() {
            self.interrupted = true;
            return Ok(false);
        }
        let (stripe_now, dead_now) = tokio::try_join!(catalog.get::<Stripe>(&id), catalog.get::<Dead>(&dead.key))?;
        // No stripe should name a dead chunk. It costs little to be sure before a step that cannot be undone.
        if stripe_now.as_ref().is_some_and(|now| file.is_named_by(now)) {
            return Ok(true);
        }
        let is_unchanged = stripe_now.map(|now| now.revision) == stripe.as_ref().map(|then| then.revision)
            && dead_now.is_some_and(|now| now.revision == dead.revision);
        if !is_unchanged || files.may_be_needed(&files.monitor.health(), file.chunk) {
            return Ok(false);
        }

        // 4. Delete.
        let deleted = files.peers.delete_fenced(peer, file.volume, file.chunk, fence).await;
        if let Err(Fault::Storage { .. }) = &deleted
            && let Some(stripe) = &stripe
        {
            files.note_read_back(stripe, file.index());
        }
        Ok(self.unless_interrupted(deleted)?.is_some())
    }

    /// One fence serves the whole sweep.
    async fn fence(&mut self, peer: &Peer) -> Result<Option<Fence>, ControlError> {
        if self.fence.is_none() {
            let raised = self.files.peers.raise_fence(peer, self.volume).await;
            let raised = self.unless_interrupted(raised)?;
            // A coordinator that has been replaced must not hold a newer fence than its successor's.
            self.files.term.still_leading().await?;
            self.fence = raised;
        }
        Ok(self.fence)
    }

    fn unless_interrupted<T>(&mut self, answer: Result<T, Fault>) -> Result<Option<T>, ControlError> {
        match answer {
            Ok(answer) => Ok(Some(answer)),
            Err(Fault::Storage { error, .. }) => Err(ControlError::Invalid(error.to_string())),
            Err(_) => {
                self.interrupted = true;
                Ok(None)
            }
        }
    }
}
