//! Says what a job could not mend, down to the objects.

use std::collections::BTreeMap;

use itertools::Itertools;
use reweave_catalog::CatalogError;
use reweave_planner::Stuck;
use reweave_types::StripeId;

use crate::{Control, LostObject, ledger::Known};

const SHOWN: usize = 10;
/// Naming objects reads their stripes' references, and a job that does so holds up the next.
const MAX_SEARCHED: usize = 100;

/// Why a stripe has no plan, or how its last plan failed.
pub(crate) type Cause = Result<Stuck, String>;

fn some_of(first: impl Iterator<Item = impl std::fmt::Display>, count: usize) -> String {
    let more = if count > SHOWN {
        format!(" and {} more", count - SHOWN)
    } else {
        String::new()
    };
    first.take(SHOWN).join(", ") + &more
}

fn name(LostObject { bucket, key, upload_id }: &LostObject) -> String {
    let upload = upload_id
        .as_ref()
        .map_or_else(String::new, |id| format!(" (unfinished upload {id})"));
    format!("{:?}{upload}", format!("{bucket}/{key}"))
}

pub(crate) async fn describe(control: &Control, stripes: Vec<(Known, Cause)>) -> Result<String, CatalogError> {
    let mut by_cause = BTreeMap::<&Cause, Vec<StripeId>>::new();
    for (stripe, cause) in &stripes {
        by_cause.entry(cause).or_default().push(stripe.key);
    }
    let mut sentences = Vec::new();
    for (cause, ids) in by_cause.iter().take(SHOWN) {
        let why = cause
            .as_ref()
            .map_or_else(|fault| format!("its plans kept failing: {fault}"), Stuck::to_string);
        let ids: Vec<_> = ids.iter().sorted().dedup().collect();
        sentences.push(format!("Stripe {}: {why}.", some_of(ids.iter(), ids.len())));
    }

    let health = control.health();
    if stripes
        .iter()
        .any(|(stripe, _)| control.findings.awaits_upgrade(&health, stripe))
    {
        sentences.push("Some nodes cannot tell which blocks are bad until they have been upgraded.".into());
    }
    let stripes = stripes.iter().map(|(stripe, _)| stripe).unique_by(|stripe| stripe.key);
    let losing: Vec<Known> = stripes
        .filter(|stripe| control.has_lost_objects(&health, stripe))
        .cloned()
        .collect();
    let located = losing
        .iter()
        .filter(|stripe| control.findings.is_located(&health, stripe));
    let searched: Vec<Known> = located.take(MAX_SEARCHED).cloned().collect();
    let lost = control.lost_in(&health, &searched).await?;
    if lost.count > 0 {
        let names = some_of(lost.objects.iter().map(name), lost.count as usize);
        let which = if searched.len() < losing.len() {
            "Some of the objects"
        } else {
            "Objects"
        };
        sentences.push(format!("{which} that cannot be read: {names}."));
        sentences.push("`reweave lost` lists them. If no disk can come back, delete them or upload them again.".into());
    }
    Ok(sentences.join(" "))
}
