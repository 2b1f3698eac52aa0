//! Brings home the chunks that gateways placed elsewhere because their node was slow.
//!
//! Those stripes are as safe as any, but cost more to repair and fill the nodes unevenly. So each [`Detour`] gets one
//! try, by a rebalance to its node.

use std::{collections::BTreeSet, time::Duration};

use parking_lot::Mutex;
use reweave_catalog::{Batch, MAX_BATCH, Span, records::Detour};
use reweave_types::StripeId;
use tokio::time::Instant;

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
const RECOVERY_HOPED_FOR: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub(crate) struct Homecoming(Mutex<State>);

#[derive(Default)]
struct State {
    /// Since then, every pass has found a slow node.
    slow_since: Option<Instant>,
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
    /// Whether chunks are on their way home, or soon may be.
    pub(super) fn is_under_way(&self) -> bool {
        let state = self.0.lock();
        state.seen.is_some()
            || state
                .slow_since
                .is_some_and(|since| since.elapsed() < RECOVERY_HOPED_FOR)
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
    let slow_since = state.lock().slow_since.unwrap_or(health.seen);
    state.lock().slow_since = (!health.slow.is_empty()).then_some(slow_since);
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
