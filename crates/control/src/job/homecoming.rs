//! Brings home the chunks that gateways placed elsewhere because their node was slow.
//!
//! Those stripes are as safe as any, but cost more to repair and fill the nodes unevenly. So each [`Detour`] gets one
//! try, by a rebalance to its node.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use reweave_catalog::{Batch, MAX_BATCH, Span, records::Detour};
use reweave_types::StripeId;

use super::{
    automatic::start,
    context::JobContext,
    model::{JobKind, JobSpec},
    queue::Queue,
    repair::count_work,
};
use crate::{error::ControlError, state::Health};

/// The most stripes in one job.
const STRIPES_PER_JOB: usize = 1000;

#[derive(Default)]
pub(crate) struct Homecoming(Mutex<State>);

#[derive(Default)]
struct State {
    /// The last pass found a slow node, or detours for one that has recovered.
    is_under_way: bool,
    /// What the last pass saw. A detour waits for one pass, since the coordinator hears of a slow node after gateways.
    seen: Option<Due>,
    /// What the last job was given.
    offered: Option<Due>,
}

/// The stripes that avoided one node.
#[derive(Clone)]
struct Due {
    node: String,
    stripes: BTreeSet<StripeId>,
}

impl Homecoming {
    pub(super) fn is_under_way(&self) -> bool {
        self.0.lock().is_under_way
    }

    /// Those that an automatic rebalance to `node` is after.
    pub(super) fn stripes_for(&self, node: &str) -> BTreeSet<StripeId> {
        let offered = self.0.lock().offered.clone();
        offered
            .filter(|due| due.node == node)
            .map(|due| due.stripes)
            .unwrap_or_default()
    }
}

pub(crate) async fn bring_home(context: &JobContext, queue: &Queue) -> Result<(), ControlError> {
    let state = &context.homecoming.0;
    let is_moving = |kind| matches!(kind, JobKind::Rebalance | JobKind::Repair);
    if queue.unfinished().iter().any(|job| is_moving(job.spec.kind)) {
        return Ok(());
    }
    let offered = state.lock().offered.clone();
    if let Some(offered) = offered {
        forget(context, &offered).await?;
        state.lock().offered = None;
    }

    let health = context.monitor.health();
    let found = next_due(context, &health).await?;
    state.lock().is_under_way = found.is_some() || !health.slow.is_empty();
    let seen = std::mem::replace(&mut state.lock().seen, found.clone());
    let (Some(mut due), Some(seen)) = (found, seen) else {
        return Ok(());
    };
    due.stripes
        .retain(|id| due.node == seen.node && seen.stripes.contains(id));

    let spec = JobSpec {
        kind: JobKind::Rebalance,
        to: Some(due.node.clone()),
        automatic: true,
        ..JobSpec::default()
    };
    state.lock().offered = Some(due);
    if context.policy.get().auto_repair && count_work(context, &health, &spec) > 0 {
        start(queue, spec).await.inspect_err(|_| state.lock().offered = None)?;
    }
    Ok(())
}

/// The first node's that has recovered or left. It makes one call for each that has not.
async fn next_due(context: &JobContext, health: &Health) -> Result<Option<Due>, ControlError> {
    let catalog = context.term.catalog();
    let mut rest = Span::all::<Detour>();
    while let Some(first) = catalog.page::<Detour>(&rest, 1).await?.pop() {
        let (node, _stripe) = first.key;
        let of_node = Span::under::<Detour>(&node);
        let known = health.members.topology.find(&node);
        if known.is_some_and(|node| !health.has_answered(node) || health.is_partly_slow(node)) {
            rest = rest.beyond(of_node);
            continue;
        }
        let page = catalog.page::<Detour>(&of_node, STRIPES_PER_JOB).await?;
        let keys = page.into_iter().map(|found| found.key);
        let stripes = keys.map(|(_node, stripe)| stripe).collect();
        return Ok(Some(Due { node, stripes }));
    }
    Ok(None)
}

async fn forget(context: &JobContext, due: &Due) -> Result<(), ControlError> {
    for stripes in Vec::from_iter(&due.stripes).chunks(MAX_BATCH / 2) {
        let delete = |batch: Batch, &&stripe| batch.delete::<Detour>(&(due.node.clone(), stripe));
        context
            .term
            .commit(stripes.iter().fold(Batch::default(), delete))
            .await?;
    }
    Ok(())
}
