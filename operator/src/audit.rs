//! The audit log's lines for what resources ask of a cluster. Who applied them is in Kubernetes' own audit log.

use kube::{Resource, ResourceExt, core::object::HasStatus};
use reweave_audit::Event;
use reweave_control::Control;

use crate::{api::Status, report::Finding};

pub(crate) fn record(control: &Control, operation: &str, target: String, error: Option<&str>) {
    let mut event = Event::new("kubernetes", operation);
    event.caller = Some("operator".into());
    event.target = Some(target);
    event.status = Some(if error.is_some() { 400 } else { 200 });
    event.error = error.map(String::from);
    control.audit_log().record(&event);
}

/// One line for each new spec, and another whenever its `outcome` changes. Call it before that is reported.
pub(crate) fn applied<K>(control: &Control, resource: &K, outcome: &Finding)
where
    K: Resource<DynamicType = ()> + HasStatus<Status: Status>,
{
    let reported = resource.status().map(Status::reported);
    let last = reported.filter(|reported| reported.observed_generation == resource.meta().generation);
    let mut conditions = last.iter().flat_map(|reported| &reported.conditions);
    if !conditions.any(|last| last.type_ == outcome.kind.name() && last.reason == outcome.reason) {
        let target = format!("{}/{}", resource.namespace().unwrap_or_default(), resource.name_any());
        let error = (!outcome.holds).then_some(outcome.reason);
        record(control, &format!("Apply{}", K::kind(&())), target, error);
    }
}
