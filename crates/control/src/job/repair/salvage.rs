//! Saves what is left of stripes that are past repair.
//!
//! A chunk with a block that cannot be decoded can never match its digest again, so it cannot be rebuilt. Instead every
//! byte that can still be read moves to a new stripe. The old one keeps the lost bytes' places, in case a disk comes
//! back, until their objects are deleted.

use std::collections::BTreeSet;

use reweave_datapath::Mover;
use reweave_types::StripeId;

use super::goal::Wanted;
use crate::{
    error::ControlError,
    integrity::deleted_blobs,
    job::{
        context::JobContext,
        evacuate::{Evacuation, MoveError, STRIPES_PER_ROUND, wait_until_settled},
        model::JobKind,
        queue::Handle,
    },
    state::CachedStripe,
};

/// How far one job has got.
#[derive(Default)]
pub(super) struct Salvage {
    /// It has looked for everything that could make a salvage needless.
    searched: bool,
    done: BTreeSet<StripeId>,
    error: Option<MoveError>,
}

impl Salvage {
    /// Does a little for the chunks that the job has found no plan for. False if there is nothing more to do.
    pub(super) async fn step(
        &mut self,
        context: &JobContext,
        job: &Handle,
        left: Vec<Wanted>,
    ) -> Result<bool, ControlError> {
        let spec = job.lock().spec.clone();
        let only_moves = spec.kind == JobKind::Rebalance || (spec.kind == JobKind::Drain && spec.automatic);
        if only_moves || matches!(self.error, Some(MoveError::Unwritable(_))) {
            return Ok(false);
        }

        let health = context.monitor.health();
        let is_due = |Wanted { stripe, chunks }: &Wanted| {
            // For an automatic job, nodes that are still in their grace may yet make it needless.
            let missing = if spec.automatic {
                *chunks
            } else {
                health.missing(stripe)
            };
            !stripe.code.survives(missing)
                && !self.done.contains(&stripe.key)
                && !context.findings.awaits_upgrade(&health, stripe)
        };
        let due = left.into_iter().filter(is_due).map(|wanted| wanted.stripe);
        let round: Vec<CachedStripe> = due.take(STRIPES_PER_ROUND).collect();
        if round.is_empty() {
            return Ok(false);
        }

        if !self.searched {
            self.searched = true;
            context.monitor.observe().await?;
            context.damage.check().await?;
            context.inventory.check_due().await?;
            context.adopter.try_all().await?;
            return Ok(true);
        }

        self.done.extend(round.iter().map(|stripe| stripe.key));
        if let Some(error) = save(context, job, &round).await? {
            self.error = Some(error);
        }
        Ok(true)
    }

    /// A sentence for the message of a job that has failed.
    pub(super) fn describe(&self) -> String {
        match &self.error {
            Some(error) => format!(" Not all that can still be read was moved to new stripes: {error}."),
            None if self.done.is_empty() => String::new(),
            None => " All that can still be read has been moved to new stripes.".into(),
        }
    }
}

async fn save(context: &JobContext, job: &Handle, stripes: &[CachedStripe]) -> Result<Option<MoveError>, ControlError> {
    let _turn = context.turns.salvaging.lock().await;
    wait_until_settled(&context.settling, stripes).await?;

    let mover = Mover::for_salvage(context.term.catalog().clone(), context.peers.clone());
    let mut evacuation = Evacuation::new(context, job, mover);
    let mut error = evacuation.run(&still_past_repair(context, stripes)).await?;
    if matches!(error, Some(MoveError::Unread(_))) {
        // There is more damage than was known.
        for stripe in still_past_repair(context, stripes) {
            context.verifier.verify_all(&context.monitor.health(), &stripe).await?;
        }
        error = evacuation.run(&still_past_repair(context, stripes)).await?;
    }

    let deleted = deleted_blobs(context.term.catalog()).await?;
    for stripe in still_past_repair(context, stripes) {
        context.live_bytes.forget(stripe.key);
        let health = context.monitor.health();
        match context.losses.review(&health, &stripe, &deleted).await {
            Err(error) if error.stops_everything() => return Err(error),
            // The loop's own review shows why.
            Err(_) | Ok(()) => {}
        }
    }
    Ok(error)
}

/// Those of the stripes that are sealed and past repair, as they are now.
fn still_past_repair(context: &JobContext, stripes: &[CachedStripe]) -> Vec<CachedStripe> {
    let health = context.monitor.health();
    stripes
        .iter()
        .filter_map(|stripe| context.stripes.get(stripe.key))
        .filter(|stripe| stripe.writer.is_none() && health.is_past_repair(stripe))
        .collect()
}
