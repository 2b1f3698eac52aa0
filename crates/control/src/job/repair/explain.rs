//! Says what a job could not repair, down to the objects.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt::Display,
};

use itertools::Itertools;
use reweave_catalog::CatalogError;
use reweave_planner::Stuck;
use reweave_types::StripeId;

use crate::{integrity::LostObject, job::context::JobContext, state::CachedStripe};

const SHOWN: usize = 10;
/// Naming objects reads their stripes' references, and a job that does so holds up the next.
const MAX_SEARCHED: usize = 100;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Cause {
    NoPlan(Stuck),
    /// How the last one did.
    PlansFailed(String),
}

pub(super) struct Unrepaired {
    pub(super) stripe: CachedStripe,
    pub(super) cause: Cause,
}

pub(super) async fn explain(context: &JobContext, unrepaired: &[Unrepaired]) -> Result<String, CatalogError> {
    let mut sentences = causes(unrepaired);

    let health = context.monitor.health();
    let stripes = || unrepaired.iter().map(|one| &one.stripe);
    if stripes().any(|stripe| context.findings.awaits_upgrade(&health, stripe)) {
        sentences.push("Some nodes cannot tell which blocks are bad until they have been upgraded.".into());
    }

    let with_losses: Vec<&CachedStripe> = stripes()
        .unique_by(|stripe| stripe.key)
        .filter(|stripe| context.losses.has_lost_objects(&health, stripe))
        .collect();
    let searched: Vec<CachedStripe> = with_losses
        .iter()
        .filter(|stripe| context.findings.is_located(&health, stripe))
        .take(MAX_SEARCHED)
        .map(|&stripe| stripe.clone())
        .collect();
    let lost = context.losses.list_in(&health, &searched).await?;
    if lost.count > 0 {
        let names = first_few(lost.objects.iter().map(name), lost.count as usize);
        let which = if searched.len() < with_losses.len() {
            "Some of the objects"
        } else {
            "Objects"
        };
        sentences.push(format!("{which} that cannot be read: {names}."));
        sentences.push("`reweave lost` lists them. If no disk can come back, delete them or upload them again.".into());
    }
    Ok(sentences.join(" "))
}

/// A sentence for each cause, with its stripes.
fn causes(unrepaired: &[Unrepaired]) -> Vec<String> {
    let mut by_cause = BTreeMap::<&Cause, BTreeSet<StripeId>>::new();
    for Unrepaired { stripe, cause } in unrepaired {
        by_cause.entry(cause).or_default().insert(stripe.key);
    }
    let mut sentences = Vec::new();
    for (cause, ids) in by_cause.iter().take(SHOWN) {
        let why = match cause {
            Cause::NoPlan(why) => why.to_string(),
            Cause::PlansFailed(fault) => format!("its plans kept failing: {fault}"),
        };
        sentences.push(format!("Stripe {}: {why}.", first_few(ids.iter(), ids.len())));
    }
    sentences
}

fn first_few(items: impl Iterator<Item = impl Display>, count: usize) -> String {
    let shown = items.take(SHOWN).join(", ");
    if count > SHOWN {
        format!("{shown} and {} more", count - SHOWN)
    } else {
        shown
    }
}

fn name(object: &LostObject) -> String {
    let path = format!("{}/{}", object.bucket, object.key);
    match (&object.upload_id, &object.version_id) {
        (Some(id), _) => format!("{path:?} (unfinished upload {id})"),
        (None, Some(id)) => format!("{path:?} (version {id})"),
        (None, None) => format!("{path:?}"),
    }
}
