//! What is wrong with each damaged chunk, block by block.
//!
//! The catalogue says only that a chunk is damaged. Which of its blocks are is read from the disk, and a new
//! coordinator reads it again. Until then the whole chunk counts as lost.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use futures::{StreamExt, TryStreamExt, future::try_join_all, stream};
use parking_lot::Mutex;
use reweave_catalog::{
    Batch, Found, Span,
    records::{Damage, Stripe},
};
use reweave_codes::Symbol;
use reweave_datapath::{Fault, Peer, chunk_spec};
use reweave_planner::BlockMap;
use reweave_types::ChunkId;
use reweave_volume::{BadBlocks, Digest, Inspection};
use tokio::time::{Instant, timeout};

use crate::{
    Control, ControlError,
    health::Health,
    ledger::Known,
    setbacks::{Pass, Task},
};

/// A damaged chunk is read again no sooner than this, however many reads of it fail.
const FRESH: Duration = Duration::from_secs(5);
/// A file that stays unreadable is tried ever more seldom, down to this.
const MOST_REST: Duration = Duration::from_secs(600);
/// A finding outlives its chunk's mark by this long, since it is made before the mark is.
const LINGER: Duration = Duration::from_secs(60);
/// How long `status` and a new job wait for readers' reports to be checked.
const BRIEF: Duration = Duration::from_secs(2);
const CALLS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Good,
    Bad,
    /// Its node or its volume does not answer.
    Unknown,
    /// It is no longer its stripe's chunk.
    Replaced,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Flaw {
    /// The file's other blocks are good. With none listed, its header is what is bad.
    Blocks(Vec<BadBlocks>),
    /// These blocks are bad, and so is some other that passes its checksum.
    Hidden(Vec<BadBlocks>),
    /// Nothing of the file can be used, for this reason.
    Unreadable(String),
    /// Some of it is bad. Its node runs the first release, which cannot say what.
    Unlocated,
}

impl Flaw {
    fn of(found: Inspection, stripe: &Stripe, index: usize) -> Option<Self> {
        let bad_blocks: usize = found.bad.iter().map(|bad| bad.blocks.len()).sum();
        let matches = found.digest == Digest(stripe.chunks[index].digest);
        Some(match bad_blocks {
            0 if matches && !found.bad_header => return None,
            0 if matches => Self::Blocks(Vec::new()),
            // What is decoded from parity is checked again, but a data block has passed every check that there is.
            0 if index < stripe.code.data_chunks() => Self::Unreadable("it is not what was first written".into()),
            0 => Self::Hidden(Vec::new()),
            _ if bad_blocks >= stripe.blocks as usize * stripe.code.symbols() => {
                Self::Unreadable("none of its blocks is good".into())
            }
            _ => Self::Blocks(found.bad),
        })
    }
}

impl std::fmt::Display for Flaw {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Blocks(bad) if bad.is_empty() => f.write_str("its header is bad"),
            Self::Blocks(bad) => {
                write!(
                    f,
                    "{} of its blocks cannot be read",
                    bad.iter().map(|bad| bad.blocks.len()).sum::<usize>()
                )
            }
            Self::Hidden(_) | Self::Unlocated => f.write_str("it is not what was first written"),
            Self::Unreadable(why) => f.write_str(why),
        }
    }
}

#[derive(Clone)]
struct Finding {
    flaw: Flaw,
    /// The stripe's length at the time.
    blocks: u32,
    when: Instant,
    /// When the chunk was first found to be bad.
    since: Instant,
}

#[derive(Default)]
pub(crate) struct Findings {
    chunks: Mutex<BTreeMap<ChunkId, Finding>>,
    /// The chunks that readers have reported, until they have been checked.
    reported: Mutex<BTreeSet<ChunkId>>,
    checking: tokio::sync::Mutex<()>,
}

impl Findings {
    fn get(&self, stripe: &Known, index: usize) -> Option<Finding> {
        let found = self.chunks.lock().get(&stripe.chunk_id(stripe.key, index)).cloned();
        found.filter(|found| found.blocks == stripe.blocks && stripe.chunks[index].damaged)
    }

    pub(crate) fn flaw(&self, stripe: &Known, index: usize) -> Option<Flaw> {
        self.get(stripe, index).map(|found| found.flaw)
    }

    pub(crate) fn note(&self, chunk: ChunkId, blocks: u32, flaw: Flaw) {
        let mut chunks = self.chunks.lock();
        // Reading the file again cannot show that its hidden flaw has gone.
        let flaw = match (chunks.get(&chunk).map(|old| &old.flaw), flaw) {
            (Some(Flaw::Hidden(_)), Flaw::Blocks(bad)) if !bad.is_empty() => Flaw::Hidden(bad),
            (_, flaw) => flaw,
        };
        let when = Instant::now();
        let since = chunks.get(&chunk).map_or(when, |old| old.since);
        chunks.insert(
            chunk,
            Finding {
                flaw,
                blocks,
                when,
                since,
            },
        );
    }

    /// Stops relying on the blocks of a damaged chunk that look good.
    pub(crate) fn distrust(&self, stripe: &Known, index: usize) {
        if let Some(Flaw::Blocks(bad)) = self.flaw(stripe, index) {
            self.note(stripe.chunk_id(stripe.key, index), stripe.blocks, Flaw::Hidden(bad));
        }
    }

    /// Whether the bad blocks of each damaged chunk that is in reach are known. If not, the map overstates the loss.
    pub(crate) fn is_located(&self, health: &Health, stripe: &Known) -> bool {
        damaged_in_reach(health, stripe).all(|index| !matches!(self.flaw(stripe, index), None | Some(Flaw::Unlocated)))
    }

    /// Whether only an upgrade of its nodes can get the stripe mended.
    pub(crate) fn awaits_upgrade(&self, health: &Health, stripe: &Known) -> bool {
        health.is_past_repair(stripe)
            && damaged_in_reach(health, stripe).any(|index| self.flaw(stripe, index) == Some(Flaw::Unlocated))
    }

    pub(crate) fn is_reported(&self, stripe: &Known) -> bool {
        let reported = self.reported.lock();
        stripe.files(stripe.key).any(|(_, chunk)| reported.contains(&chunk))
    }

    /// The blocks that can be relied on.
    pub(crate) fn map(&self, health: &Health, stripe: &Known) -> BlockMap {
        self.map_with(health, stripe, false)
    }

    /// The blocks that are worth trying in a read, which checks what it decodes.
    pub(crate) fn hopeful_map(&self, health: &Health, stripe: &Known) -> BlockMap {
        self.map_with(health, stripe, true)
    }

    fn map_with(&self, health: &Health, stripe: &Known, hopeful: bool) -> BlockMap {
        let mut map = BlockMap::new(&stripe.code, 0..stripe.blocks, Default::default());
        for chunk in health.missing(stripe).iter() {
            let bad = match self
                .flaw(stripe, chunk)
                .filter(|_| health.is_up(stripe.chunks[chunk].volume))
            {
                Some(Flaw::Blocks(bad)) => bad,
                Some(Flaw::Hidden(bad)) if hopeful => bad,
                _ => {
                    map.lose_chunk(chunk);
                    continue;
                }
            };
            for BadBlocks { part, blocks } in bad {
                map.lose_blocks(
                    Symbol {
                        chunk,
                        part: part.into(),
                    },
                    blocks,
                );
            }
        }
        map
    }
}

fn damaged_in_reach(health: &Health, stripe: &Stripe) -> impl Iterator<Item = usize> {
    let chunks = stripe.chunks.iter().enumerate();
    chunks
        .filter(|(_, chunk)| chunk.damaged && health.is_up(chunk.volume))
        .map(|(index, _)| index)
}

impl Control {
    /// Has a node read the whole file that `stripe` names for a chunk. `Ok(None)` means that it is good, and an error
    /// that the node or the volume could not say.
    pub(crate) async fn examine(
        &self,
        peer: &Peer,
        stripe: &Found<Stripe>,
        index: usize,
    ) -> Result<Option<Flaw>, Fault> {
        let chunk = stripe.chunks[index];
        let spec = chunk_spec(stripe.key, stripe, index);
        let is_data = index < stripe.code.data_chunks();
        let flaw = match self
            .peers
            .inspect(peer, chunk.volume, spec, 0..stripe.blocks, is_data)
            .await
        {
            // A node of the first release can tell only whether all of it is good.
            Err(Fault::Refused(_)) => match self.peers.digest(peer, chunk.volume, spec, stripe.blocks).await {
                Ok(digest) => Ok((digest != Digest(chunk.digest)).then_some(Flaw::Unlocated)),
                Err(fault) if fault.damaged().is_some() => Ok(Some(Flaw::Unlocated)),
                Err(fault) => Err(fault),
            },
            found => found.map(|found| Flaw::of(found, stripe, index)),
        };
        let Err(fault @ Fault::Storage { chunk: Some(_), .. }) = &flaw else {
            return flaw;
        };
        // Whatever the cause, such as a read that hangs, it is this file's if its volume works.
        let works = async || {
            Ok(self
                .peers
                .status(peer)
                .await?
                .volumes
                .iter()
                .any(|volume| volume.id == chunk.volume))
        };
        match fault {
            Fault::Storage { error, .. } if fault.damaged().is_some() || works().await? => {
                Ok(Some(Flaw::Unreadable(error.to_string())))
            }
            _ => flaw,
        }
    }

    /// Reads all of a chunk, and marks it as damaged or clears that mark.
    pub(crate) async fn verify(&self, health: &Health, stripe: &Known, index: usize) -> Result<Verdict, ControlError> {
        let (volume, id) = (stripe.chunks[index].volume, stripe.chunk_id(stripe.key, index));
        let Some(peer) = health.server_of(volume) else {
            return Ok(Verdict::Unknown);
        };
        let Ok(flaw) = self.examine(peer, stripe, index).await else {
            return Ok(Verdict::Unknown);
        };
        if let Some(flaw) = &flaw {
            self.findings.note(id, stripe.blocks, flaw.clone());
        }
        let damaged = flaw.is_some();
        let mark = |now: &mut Stripe| {
            // Rows that were added meanwhile have not been read.
            let covered = damaged || now.blocks == stripe.blocks;
            let chunk = now
                .chunks
                .get_mut(index)
                .filter(|chunk| chunk.copy == id.copy && chunk.damaged != damaged)?;
            chunk.damaged = damaged;
            covered.then(Batch::default)
        };
        let changed = self.ledger.update(stripe.key, mark).await?.is_some();
        let Some(flaw) = flaw else { return Ok(Verdict::Good) };
        if changed {
            tracing::warn!("{id}, on volume {volume} of node {}, is damaged: {flaw}", peer.name);
            self.metrics.damaged.inc();
        }
        Ok(if self.named(id).is_some() {
            Verdict::Bad
        } else {
            Verdict::Replaced
        })
    }

    /// The verdict on each chunk of the stripe.
    pub(crate) async fn verify_all(&self, health: &Health, stripe: &Known) -> Result<Vec<Verdict>, ControlError> {
        try_join_all((0..stripe.chunks.len()).map(|index| self.verify(health, stripe, index))).await
    }

    /// The stripe whose chunk this file is.
    fn named(&self, chunk: ChunkId) -> Option<Known> {
        self.ledger
            .get(chunk.stripe)
            .filter(|stripe| stripe.files(stripe.key).any(|(_, file)| file == chunk))
    }

    /// Follows up readers' reports, and reads the damaged chunks of which too little is known.
    pub(crate) async fn check_damage(&self) -> Result<(), ControlError> {
        let _turn = self.findings.checking.lock().await;
        let pass = self.setbacks.pass(Task::CheckDamage);
        let reports = self.load_reports(&pass).await?;
        if !reports.is_empty() {
            self.ledger.refresh().await?;
        }
        let health = &*self.health();
        let follow_up = |report: Found<Damage>| pass.attempt(report.key.to_string(), self.follow_up(health, report));
        stream::iter(reports)
            .map(Ok)
            .try_for_each_concurrent(CALLS, follow_up)
            .await?;

        let look = |(stripe, index): (Known, usize)| {
            let item = stripe.chunk_id(stripe.key, index).to_string();
            pass.attempt(item, async move { self.verify(health, &stripe, index).await.map(drop) })
        };
        stream::iter(self.due_for_a_look(health))
            .map(Ok)
            .try_for_each_concurrent(CALLS, look)
            .await?;
        self.findings.chunks.lock().retain(|&chunk, found| {
            let is_marked = |stripe: Known| stripe.chunks[usize::from(chunk.index)].damaged;
            found.when.elapsed() < LINGER || self.named(chunk).is_some_and(is_marked)
        });
        pass.end();
        Ok(())
    }

    /// As much of [`Control::check_damage`] as a short wait allows. Reports that are left count against their stripes.
    pub(crate) async fn check_damage_briefly(&self) -> Result<(), ControlError> {
        match timeout(BRIEF, self.check_damage()).await {
            Ok(Ok(())) => Ok(()),
            // A catalogue that is too full to take a mark can still be read.
            _ => self
                .load_reports(&self.setbacks.pass(Task::CheckDamage))
                .await
                .map(drop),
        }
    }

    async fn load_reports(&self, pass: &Pass<'_>) -> Result<Vec<Found<Damage>>, ControlError> {
        let mut records = self.catalog().scan::<Damage>(Span::all::<Damage>().narrow());
        let mut reports = Vec::new();
        while let Some(record) = records.next().await {
            reports.extend(pass.readable(record)?);
        }
        *self.findings.reported.lock() = reports.iter().map(|report| report.key).collect();
        Ok(reports)
    }

    /// A report stays until its chunk has been read.
    async fn follow_up(&self, health: &Health, report: Found<Damage>) -> Result<(), ControlError> {
        if let Some(stripe) = self.named(report.key) {
            let index = usize::from(report.key.index);
            let is_fresh = self
                .findings
                .get(&stripe, index)
                .is_some_and(|found| found.when.elapsed() < FRESH);
            if is_fresh || self.verify(health, &stripe, index).await? == Verdict::Unknown {
                return Ok(());
            }
        }
        self.ledger.commit(Batch::default().remove(&report)).await?;
        self.findings.reported.lock().remove(&report.key);
        Ok(())
    }

    /// Damaged chunks with no finding, and files that would not open in stripes that cannot do without them: whoever
    /// mends their permissions, or upgrades their node, should not have to say so.
    fn due_for_a_look(&self, health: &Health) -> Vec<(Known, usize)> {
        let mut due = Vec::new();
        for stripe in self.ledger.all() {
            let is_due = |&index: &usize| match self.findings.get(&stripe, index) {
                None => true,
                Some(Finding {
                    flaw: Flaw::Unreadable(_) | Flaw::Unlocated,
                    when,
                    since,
                    ..
                }) => {
                    let rest = ((when - since) / 4).clamp(FRESH, MOST_REST);
                    when.elapsed() >= rest && health.is_past_repair(&stripe)
                }
                Some(_) => false,
            };
            due.extend(
                damaged_in_reach(health, &stripe)
                    .filter(is_due)
                    .map(|index| (stripe.clone(), index)),
            );
        }
        due
    }
}
