//! Gives space back: copies what is live out of wasteful stripes, and then removes them.

use std::time::Duration;

use reweave_datapath::Mover;
use reweave_placement::NodeId;
use tokio::time::sleep;

use super::{
    JobSpec,
    board::Handle,
    evacuate::{Evacuation, ROUND, Setback, wait_until_settled},
};
use crate::{
    Control, ControlError,
    census::{self, Thrift},
    collect,
    health::{Health, chunk_bytes},
    ledger::Known,
    reap,
};

const PAUSE: Duration = Duration::from_secs(1);

/// The stripes that a job is after, of those that have been counted. One that has lost bytes cannot be removed, and
/// is left to repair.
pub(crate) fn wanted(
    control: &Control,
    mut counted: Vec<(Known, u64)>,
    health: &Health,
    spec: &JobSpec,
) -> Vec<(Known, u64)> {
    let mut volumes = health.members.topology.nodes().flat_map(|node| health.volumes_of(node));
    let pressed = volumes
        .any(|volume| volume.space.free_bytes < volume.space.capacity_bytes / 100 * 15 || health.is_tight(volume));
    let thrift = if pressed || !spec.automatic {
        Thrift::Keen
    } else {
        Thrift::Easy
    };
    counted.retain(|(stripe, live)| *live == 0 || !control.has_lost_bytes(health, stripe));
    census::choose(counted, &health.members.cluster.settings, thrift, spec.recode)
}

/// Whether a safe stripe fits on volumes that are not nearly full.
fn has_room(health: &Health) -> bool {
    let members = &health.members;
    let shape = members.cluster.settings.shape();
    let is_roomy = |&&node: &&NodeId| {
        !members.node(node).draining && health.volumes_of(node).any(|volume| !health.is_tight(volume))
    };
    let places = members
        .topology
        .domains()
        .iter()
        .map(|domain| domain.nodes.iter().filter(is_roomy).count());
    places.map(|nodes| nodes.min(shape.per_domain())).sum::<usize>() >= shape.chunks
}

/// Copies take room at once, and removed chunks give it back only after their grace.
async fn wait_for_room(control: &Control) -> Result<(), ControlError> {
    loop {
        let health = control.observe().await?;
        if has_room(&health) || !reap::room_is_coming(control, &health).await? {
            return Ok(());
        }
        sleep(PAUSE).await;
    }
}

/// How many of the first stripes to empty together. Their copies must fit before any of them is removed, and dead
/// stripes go by themselves, because removing them needs no room and makes some.
fn round_length(stripes: &[(Known, u64)], health: &Health) -> usize {
    let (settings, nodes) = (&health.members.cluster.settings, health.members.topology.nodes());
    let mut free: Vec<u64> = nodes
        .filter_map(|node| health.volumes_of(node).map(|volume| volume.space.free_bytes).max())
        .collect();
    free.sort_unstable();
    let usual = free
        .get(free.len() / 2)
        .map_or(0, |free| free.saturating_sub(settings.chunk_bytes));
    let (room, mut needed) = ((usual / 2).saturating_mul(settings.code.data_chunks() as u64), 0);
    let fits = |&&(_, live): &&(Known, u64)| {
        needed += live;
        needed <= room && (live == 0) == (stripes[0].1 == 0)
    };
    stripes.iter().take(ROUND).take_while(fits).count().max(1)
}

pub(crate) async fn run(control: &Control, job: &Handle) -> Result<(), ControlError> {
    let _turn = control.jobs.compacting.lock().await;
    let spec = job.lock().spec.clone();
    if !spec.automatic {
        collect::garbage(control).await?;
    }
    let health = control.observe().await?;
    let counted = if spec.automatic {
        control.counted()
    } else {
        control.count_all().await?
    };
    let mut chosen = wanted(control, counted, &health, &spec);
    {
        let report = &mut job.lock().report;
        report.bytes_left = chosen.iter().map(|(_, live)| live).sum();
        report.chunks_left = chosen.iter().map(|(stripe, _)| stripe.chunks.len() as u64).sum();
    }
    for (stripe, _) in &mut chosen {
        *stripe = control.ledger.seal(stripe.clone()).await?;
    }

    let mut evacuation = Evacuation::new(
        control,
        job,
        Mover::new(control.catalog().clone(), control.peers.clone()),
    );
    let freed_before = job.lock().report.freed_bytes;
    let mut removed_bytes = 0;
    let mut failure = None;
    let mut left = &chosen[..];
    while let Some(&(_, live)) = left.first() {
        if live > 0 {
            wait_for_room(control).await?;
        }
        let round;
        (round, left) = left.split_at(round_length(left, &control.health()));
        let round: Vec<Known> = round.iter().map(|(stripe, _)| stripe.clone()).collect();
        wait_until_settled(control, &round).await?;
        let setback = evacuation.run(&round).await?;
        for stripe in &round {
            removed_bytes += remove(control, job, stripe).await?;
        }
        job.lock().report.freed_bytes = freed_before + removed_bytes.saturating_sub(evacuation.stored_bytes);
        let is_unwritable = matches!(setback, Some(Setback::Unwritable(_)));
        failure = failure.or(setback);
        if is_unwritable {
            break;
        }
    }
    job.lock().report.bytes_left = 0;
    reap::pass(control).await?;
    failure.map_or(Ok(()), |why| {
        Err(ControlError::Invalid(format!("Some stripes stay: {why}.")))
    })
}

/// Returns the bytes of its chunks. A stripe that is in use again, or that another job is working on, is left for the
/// next compaction.
async fn remove(control: &Control, job: &Handle, stripe: &Known) -> Result<u64, ControlError> {
    control.census.forget(stripe.key);
    let Some(stripe) = reap::retire(control, stripe.key).await? else {
        return Ok(0);
    };
    let chunks = stripe.chunks.len() as u64;
    let bytes = chunk_bytes(&stripe) * chunks;
    control.metrics.removed_bytes.inc_by(bytes);
    let report = &mut job.lock().report;
    report.chunks += chunks;
    report.chunks_left = report.chunks_left.saturating_sub(chunks);
    Ok(bytes)
}
