//! Gives each holder the files that it lacks, and removes those that nothing needs.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use reweave_catalog::records::Timeline;
use reweave_types::VolumeId;
use tokio::time::Instant;

use super::{
    copies::{Copies, File},
    files::{Files, Speed},
    holders::{Volumes, are_enough},
    name::{FileName, Kind, Snapshot},
    progress::Progress,
};
use crate::{
    error::ControlError,
    failures::Pass,
    state::{Health, read_hold},
    term::Term,
};

const CALLS: usize = 4;

/// Each snapshot that has been the newest safe one, and since when. What came before it is kept for the delete grace,
/// as the chunks are that those older states name.
#[derive(Default)]
pub(super) struct SafeSince(BTreeMap<(Timeline, Snapshot), Instant>);

impl SafeSince {
    /// The newest snapshot of the timeline that has been safe for the grace.
    fn settled(&mut self, timeline: Timeline, newest: Snapshot, grace: Duration) -> Option<Snapshot> {
        self.0.retain(|&(of, snapshot), _| of == timeline && snapshot <= newest);
        self.0.entry((timeline, newest)).or_insert_with(Instant::now);
        let (&(_, settled), _) = self.0.iter().rfind(|(_, since)| since.elapsed() >= grace)?;
        self.0.retain(|&(_, snapshot), _| snapshot >= settled);
        Some(settled)
    }
}

pub(super) struct Upkeep<'a> {
    pub(super) term: &'a Term,
    pub(super) files: &'a Files,
    pub(super) progress: &'a Mutex<Progress>,
    pub(super) pass: Pass<'a>,
    pub(super) timeline: Timeline,
}

impl Upkeep<'_> {
    pub(super) async fn trim(&self, safe_since: &mut SafeSince, grace: Duration) -> Result<(), ControlError> {
        let health = self.files.monitor.health();
        let fences = self.files.fences();
        let mut removals = self.removals(&health, safe_since, grace);
        if removals.is_empty() || !self.term.is_claimed() {
            return Ok(());
        }

        // A later coordinator lists the volumes before it counts on a file, and they then refuse these fences.
        self.term.still_leading().await?;
        let is_held = read_hold(self.term.catalog()).await?.is_some();
        for (&volume, removal) in &mut removals {
            let Some(&fence) = fences.get(&volume) else { continue };
            if !is_held {
                removal.always.append(&mut removal.unless_held);
            }
            if !removal.always.is_empty() {
                self.files.remove(volume, &removal.always, fence).await;
            }
        }
        Ok(())
    }

    fn removals(&self, health: &Health, safe_since: &mut SafeSince, grace: Duration) -> BTreeMap<VolumeId, Removal> {
        let holders = self.files.holders().volumes;
        let copies = self.files.copies();
        let (needless, is_settled) = self.needless(health, &copies, safe_since, grace);

        // A holder that has the old files may yet be unable to take new ones, so stand-ins stay until it has them all.
        let can_be_copied = |file: &File| file.good.iter().any(|&volume| health.is_up(volume));
        let mut needed = copies.iter().filter(|(name, _)| !needless.contains(name));
        let is_all_at_home = are_enough(&health.members, holders.iter().copied())
            && needed.all(|(_, file)| holders.is_subset(&file.good) || !can_be_copied(file));

        let mut removals = BTreeMap::<VolumeId, Removal>::new();
        for (name, file) in copies.iter() {
            let is_superseded = is_settled && name.timeline < self.timeline;
            let is_of_this_history = name.timeline.count() == self.timeline.count();
            for volume in file.volumes().filter(|&volume| health.is_up(volume)) {
                let is_spare = is_all_at_home && holders.is_subset(&file.good) && !holders.contains(&volume);
                if needless.contains(&name) || is_spare || (is_superseded && is_of_this_history) {
                    removals.entry(volume).or_default().always.push(name);
                } else if is_superseded {
                    removals.entry(volume).or_default().unless_held.push(name);
                }
            }
        }
        removals
    }

    /// The files of this timeline that can go, and whether it has had a safe snapshot for the grace.
    fn needless(
        &self,
        health: &Health,
        copies: &Copies,
        safe_since: &mut SafeSince,
        grace: Duration,
    ) -> (BTreeSet<FileName>, bool) {
        let all = copies.names(self.timeline, |_| true);
        let safe = copies.names(self.timeline, |file| file.is_safe(&health.members));
        let mut progress = self.progress.lock();

        let covered = safe.covered(&all);
        let is_needless = |name: &FileName| match name.kind {
            Kind::Journal(segment) => name.timeline == self.timeline && covered.contains(&segment),
            Kind::Part { snapshot, .. } => progress.abandoned.contains(&snapshot),
            Kind::Snapshot(_) => false,
        };
        let mut needless: BTreeSet<FileName> = copies.iter().map(|(name, _)| name).filter(is_needless).collect();
        if needless.is_empty() {
            progress.abandoned.clear();
        }

        let newest = safe.newest_set();
        let settled = newest.and_then(|set| safe_since.settled(self.timeline, set.snapshot, grace));
        if let Some(settled) = settled {
            needless.extend(all.before(settled, progress.snapshot_under_way));
        }
        (needless, settled.is_some())
    }

    /// The newest files go first. One with no good copy left is made up for by the next snapshot.
    pub(super) async fn mend(&self) -> Result<(), ControlError> {
        let health = self.files.monitor.health();
        let holders = self.files.holders().volumes;
        let away_from_home: Vec<FileName> = {
            let copies = self.files.copies();
            let files = copies.iter().rev();
            let short = files.filter(|(_, file)| !file.good.is_empty() && !holders.is_subset(&file.good));
            short.map(|(name, _)| name).collect()
        };

        let health = &*health;
        let copy = |name: FileName| async move {
            if self.files.targets(health, name, &Volumes::new()).is_empty() {
                return Ok(());
            }
            let copy = async {
                match self.files.read(name, Speed::Limited).await {
                    Some(bytes) => self.files.write(name, &bytes, Speed::Limited).await,
                    None => Ok(()),
                }
            };
            self.pass.attempt(format!("file {name}"), copy).await
        };
        let names = stream::iter(away_from_home).map(Ok);
        names.try_for_each_concurrent(CALLS, copy).await
    }
}

/// What one volume can do without.
#[derive(Default)]
struct Removal {
    always: Vec<FileName>,
    /// Of earlier histories.
    unless_held: Vec<FileName>,
}
