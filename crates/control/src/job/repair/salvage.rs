//! Saves what is left of stripes that are past repair.
//!
//! A chunk with a block that cannot be decoded can never match its digest again, so it cannot be rebuilt. Instead every
//! byte that can still be read moves to a new stripe. The old one keeps the lost bytes' places, in case a disk comes
//! back, until their objects are deleted.

use std::{collections::BTreeSet, time::Duration};

use reweave_codes::ChunkSet;
use reweave_datapath::Mover;
use reweave_types::StripeId;

use super::{
    JobKind,
    board::Handle,
    evacuate::{Evacuation, ROUND, Setback, wait_until_settled},
};
use crate::{Control, ControlError, adopt, ledger::Known, losses};

/// How far one job has got.
#[derive(Default)]
pub(crate) struct Salvage {
    /// It has looked for everything that could make a salvage needless.
    searched: bool,
    done: BTreeSet<StripeId>,
    setback: Option<Setback>,
}

impl Salvage {
    /// Does a little for the chunks that the job has found no plan for. False if there is nothing more to do.
    pub(crate) async fn step(
        &mut self,
        control: &Control,
        job: &Handle,
        left: Vec<(Known, ChunkSet)>,
    ) -> Result<bool, ControlError> {
        let spec = job.lock().spec.clone();
        let health = control.health();
        let is_due = |(stripe, wanted): &(Known, ChunkSet)| {
            // Unaided, nodes that are still in their grace may yet make it needless.
            let missing = if spec.automatic {
                *wanted
            } else {
                health.missing(stripe)
            };
            !stripe.code.survives(missing)
                && !self.done.contains(&stripe.key)
                && !control.findings.awaits_upgrade(&health, stripe)
        };
        let round: Vec<Known> = left
            .into_iter()
            .filter(is_due)
            .map(|(stripe, _)| stripe)
            .take(ROUND)
            .collect();
        let only_moves = spec.kind == JobKind::Rebalance || (spec.kind == JobKind::Drain && spec.automatic);
        if round.is_empty() || only_moves || matches!(self.setback, Some(Setback::Unwritable(_))) {
            return Ok(false);
        }
        if !std::mem::replace(&mut self.searched, true) {
            control.observe().await?;
            control.check_damage().await?;
            control.check_due_volumes().await?;
            adopt::pass(control, Duration::ZERO).await?;
            return Ok(true);
        }
        self.done.extend(round.iter().map(|stripe| stripe.key));
        self.setback = save(control, job, &round).await?.or(self.setback.take());
        Ok(true)
    }

    /// A sentence for the message of a job that has failed.
    pub(crate) fn describe(&self) -> String {
        match &self.setback {
            Some(setback) => format!(" Not all that can still be read was moved to new stripes: {setback}."),
            None if self.done.is_empty() => String::new(),
            None => " All that can still be read has been moved to new stripes.".into(),
        }
    }
}

async fn save(control: &Control, job: &Handle, stripes: &[Known]) -> Result<Option<Setback>, ControlError> {
    let _turn = control.jobs.salvaging.lock().await;
    let current = || -> Vec<Known> {
        let health = control.health();
        let now = stripes.iter().filter_map(|stripe| control.ledger.get(stripe.key));
        now.filter(|stripe| stripe.writer.is_none() && health.is_past_repair(stripe))
            .collect()
    };
    wait_until_settled(control, stripes).await?;

    let mover = Mover::for_salvage(control.catalog().clone(), control.peers.clone());
    let mut evacuation = Evacuation::new(control, job, mover);
    let mut setback = evacuation.run(&current()).await?;
    if matches!(setback, Some(Setback::Unread(_))) {
        // There is more damage than was known.
        for stripe in current() {
            control.verify_all(&control.health(), &stripe).await?;
        }
        setback = evacuation.run(&current()).await?;
    }

    let deleted = losses::deleted_blobs(control.catalog()).await?;
    for stripe in current() {
        control.census.forget(stripe.key);
        match control.review(&control.health(), &stripe, &deleted).await {
            Err(error) if error.stops_everything() => return Err(error),
            // The loop's own review shows why.
            Err(_) | Ok(()) => {}
        }
    }
    Ok(setback)
}
