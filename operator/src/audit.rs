//! The audit log's lines for what resources ask of a cluster. Who applied them is in Kubernetes' own audit log.

use kube::{Resource, ResourceExt, core::object::HasStatus};
use reweave_audit::Event;
use reweave_control::Control;

use crate::{api::Status, problem::Problem};

pub(crate) fn record(control: &Control, operation: &str, target: String, problem: Option<&Problem>) {
    let mut event = Event::new("kubernetes", operation);
    event.caller = Some("operator".into());
    event.target = Some(target);
    event.status = Some(if problem.is_some() { 400 } else { 200 });
    event.error = problem.map(|problem| <&str>::from(problem.reason).into());
    control.audit_log().record(&event);
}

/// One line for each new spec, and another whenever its outcome changes.
pub(crate) fn applied<K>(control: &Control, resource: &K, problem: Option<&Problem>)
where
    K: Resource<DynamicType = ()> + HasStatus<Status: Status>,
{
    let reported = resource.status().map(Status::reported);
    let last = reported.filter(|reported| reported.observed_generation == resource.meta().generation);
    let last_reason = last
        .and_then(|reported| reported.conditions.first())
        .map(|ready| ready.reason.as_str());
    if last_reason != Some(problem.map_or("Ready", |problem| problem.reason.into())) {
        let target = format!("{}/{}", resource.namespace().unwrap_or_default(), resource.name_any());
        record(control, &format!("Apply{}", K::kind(&())), target, problem);
    }
}
