//! A drain from start to end: its chunks move, and then it waits until nothing else needs its nodes.

use std::{sync::Arc, time::Duration};

use tokio::time::sleep;

use super::{context::JobContext, queue::Handle, repair};
use crate::{error::ControlError, reclaim::Need};

const PAUSE: Duration = Duration::from_secs(1);

/// Success says that the nodes' disks can be thrown away. An automatic drain promises no such thing: whoever removes
/// its nodes asks for each.
pub(super) async fn drain(context: &Arc<JobContext>, job: &Handle) -> Result<(), ControlError> {
    let spec = job.lock().spec.clone();
    loop {
        job.lock().report.message.clear();
        repair::run(context, job).await?;
        if spec.automatic || spec.dry_run {
            return Ok(());
        }

        let mut has_waited = false;
        while let Some(need) = first_need(context, &spec.nodes).await? {
            if !need.is_passing {
                return Err(ControlError::Invalid(format!(
                    "The chunks have moved, but {need}. Then drain again."
                )));
            }
            job.lock().report.message = need.to_string();
            has_waited = true;
            sleep(PAUSE).await;
        }
        // During a wait, a stripe may have had to take an old copy back.
        if !has_waited {
            return Ok(());
        }
    }
}

/// Of the named nodes, or with none of all that drain. Each is asked about, so that one backup serves them all.
async fn first_need(context: &JobContext, named: &[String]) -> Result<Option<Need>, ControlError> {
    let members = context.monitor.health().members.clone();
    let mut first = None;
    for node in members.topology.nodes() {
        let name = &members.peer(node).name;
        if named.contains(name) || (named.is_empty() && members.node(node).draining) {
            let need = context.departures.need_of(name).await?;
            first = first.or(need);
        }
    }
    Ok(first)
}
