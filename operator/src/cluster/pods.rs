//! What Kubernetes says about a pod.

use std::time::Duration;

use k8s_openapi::{
    api::core::v1::{ContainerStatus, Pod, PodCondition, Volume},
    jiff::Timestamp,
};

/// The kubelet's reason for a container that waits to be started again.
const CRASH_LOOP: &str = "CrashLoopBackOff";

fn condition<'a>(pod: &'a Pod, kind: &str) -> Option<&'a PodCondition> {
    let conditions = pod.status.as_ref()?.conditions.as_ref()?;
    conditions.iter().find(|condition| condition.type_ == kind)
}

fn containers(pod: &Pod) -> &[ContainerStatus] {
    let status = pod.status.as_ref();
    status
        .and_then(|status| status.container_statuses.as_deref())
        .unwrap_or_default()
}

pub(super) fn volumes(pod: &Pod) -> impl Iterator<Item = &Volume> {
    pod.spec.iter().flat_map(|spec| &spec.volumes).flatten()
}

pub(super) fn names_claim(pod: &Pod, claim: &str) -> bool {
    let mut sources = volumes(pod).flat_map(|volume| &volume.persistent_volume_claim);
    sources.any(|source| source.claim_name == claim)
}

pub(super) fn names_secret(pod: &Pod, secret: &str) -> bool {
    let mut sources = volumes(pod).flat_map(|volume| &volume.secret);
    sources.any(|source| source.secret_name.as_deref() == Some(secret))
}

fn waiting_reason(pod: &Pod) -> Option<&String> {
    let state = containers(pod).first()?.state.as_ref()?;
    state.waiting.as_ref()?.reason.as_ref()
}

pub(super) fn is_ready(pod: &Pod) -> bool {
    pod.metadata.deletion_timestamp.is_none() && condition(pod, "Ready").is_some_and(|ready| ready.status == "True")
}

pub(super) fn running_since(pod: &Pod) -> Option<Timestamp> {
    let state = containers(pod).first()?.state.as_ref()?;
    Some(state.running.as_ref()?.started_at.as_ref()?.0)
}

pub(super) fn has_restarted_often(pod: &Pod) -> bool {
    let restarts: i32 = containers(pod).iter().map(|container| container.restart_count).sum();
    restarts >= 2
}

/// This does not hold for the moments in which it runs.
pub(super) fn keeps_crashing(pod: &Pod) -> bool {
    has_restarted_often(pod) && waiting_reason(pod).is_some_and(|reason| reason == CRASH_LOOP)
}

/// It has a node, and yet for so long its container has not run, and not for a failed pull. A slow one looks the same.
pub(super) fn is_stuck(pod: &Pod, long: Duration, now: Timestamp) -> bool {
    let waits = waiting_reason(pod).is_some_and(|reason| !reason.contains("Image"));
    waits && changed_at(pod).is_some_and(|at| at + long <= now)
}

/// Its volumes or its sandbox are not there yet.
pub(super) fn is_being_created(pod: &Pod) -> bool {
    waiting_reason(pod).is_some_and(|reason| reason == "ContainerCreating")
}

/// When it last became ready, or stopped being so.
pub(super) fn changed_at(pod: &Pod) -> Option<Timestamp> {
    let since = condition(pod, "Ready").and_then(|ready| ready.last_transition_time.as_ref());
    since.or(pod.metadata.creation_timestamp.as_ref()).map(|time| time.0)
}

pub(super) fn node_of(pod: &Pod) -> Option<&String> {
    pod.spec.as_ref()?.node_name.as_ref()
}

pub(super) fn is_scheduled(pod: &Pod) -> bool {
    node_of(pod).is_some()
}

pub(super) fn is_unschedulable(pod: &Pod) -> bool {
    condition(pod, "PodScheduled").is_some_and(|scheduled| scheduled.status == "False")
}

/// In Kubernetes' words, for people.
pub(super) fn why_not_running(pod: &Pod) -> Option<&String> {
    let unscheduled = condition(pod, "PodScheduled").and_then(|scheduled| scheduled.message.as_ref());
    unscheduled.or_else(|| waiting_reason(pod))
}
