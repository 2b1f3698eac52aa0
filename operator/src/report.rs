//! Statuses, conditions and events.

use anyhow::Result;
use k8s_openapi::{
    NamespaceResourceScope,
    apimachinery::pkg::apis::meta::v1::{Condition, Time},
    jiff::Timestamp,
};
use kube::{
    Api, Resource, ResourceExt,
    api::{ObjectMeta, Patch, PatchParams, TypeMeta},
    core::object::HasStatus,
    runtime::events::{Event, EventType},
};
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    api::{Reported, Status},
    change::{MANAGER, is_conflict, to_json},
    operator::Operator,
    problem::Problem,
};

/// An event may hold no more.
const MAX_MESSAGE_BYTES: usize = 1000;

/// The `type` of a condition.
#[derive(Clone, Copy, Debug, PartialEq, strum::IntoStaticStr)]
pub(crate) enum ConditionType {
    Accepted,
    AgentsReady,
    Archived,
    BackedUp,
    CatalogHealthy,
    Complete,
    DisksReady,
    Drainable,
    Failed,
    InMaintenance,
    NodesLabelled,
    Ready,
    Reclaiming,
    Reconciled,
    Recovered,
    Redundant,
    Responsive,
    Searched,
    SecretsOwned,
    Serving,
    SurvivesZone,
    UpToDate,
}

impl ConditionType {
    pub(crate) fn name(self) -> &'static str {
        self.into()
    }
}

/// A condition, but for its times.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Finding {
    pub(crate) kind: ConditionType,
    pub(crate) holds: bool,
    pub(crate) reason: &'static str,
    pub(crate) message: String,
}

impl Finding {
    /// A condition that holds unless there is a problem.
    pub(crate) fn new(kind: ConditionType, problem: Option<Problem>) -> Self {
        match problem {
            None => Self {
                kind,
                holds: true,
                reason: kind.name(),
                message: String::new(),
            },
            Some(problem) => Self {
                kind,
                holds: false,
                reason: problem.reason.into(),
                message: problem.message,
            },
        }
    }

    /// A condition that holds, and has something to tell.
    pub(crate) fn holding(kind: ConditionType, message: String) -> Self {
        Self {
            message,
            ..Self::new(kind, None)
        }
    }

    /// The one condition that holds because of a problem.
    pub(crate) fn failed(problem: Problem) -> Self {
        Self {
            holds: true,
            ..Self::new(ConditionType::Failed, Some(problem))
        }
    }

    fn message(&self) -> &str {
        &self.message[..self.message.floor_char_boundary(MAX_MESSAGE_BYTES)]
    }

    fn status(&self) -> &'static str {
        if self.holds { "True" } else { "False" }
    }

    /// The condition that was already as true, or as false, as this.
    fn unchanged_in<'a>(&self, conditions: &'a [Condition]) -> Option<&'a Condition> {
        conditions
            .iter()
            .find(|condition| condition.type_ == self.kind.name() && condition.status == self.status())
    }

    fn condition(&self, old: &[Condition], generation: Option<i64>) -> Condition {
        let since = match self.unchanged_in(old) {
            Some(old) => old.last_transition_time.clone(),
            None => Time(Timestamp::now()),
        };
        Condition {
            type_: self.kind.name().into(),
            status: self.status().into(),
            reason: self.reason.into(),
            message: self.message().into(),
            observed_generation: generation,
            last_transition_time: since,
        }
    }

    fn is_news(&self, old: &[Condition]) -> bool {
        self.unchanged_in(old).is_none_or(|old| old.reason != self.reason)
    }

    fn event(&self) -> Event {
        let good = match self.kind {
            ConditionType::Failed => !self.holds,
            _ => self.holds,
        };
        Event {
            type_: if good { EventType::Normal } else { EventType::Warning },
            reason: self.reason.into(),
            note: Some(self.message().to_owned()).filter(|note| !note.is_empty()),
            action: self.kind.name().into(),
            secondary: None,
        }
    }
}

/// A resource without its spec, for server-side apply.
#[derive(Serialize)]
struct StatusPatch<S> {
    #[serde(flatten)]
    types: TypeMeta,
    metadata: ObjectMeta,
    status: S,
}

/// As it was last reported.
pub(crate) fn condition(resource: &impl HasStatus<Status: Status>, kind: ConditionType) -> Option<&Condition> {
    let mut conditions = old_conditions(resource).iter();
    conditions.find(|condition| condition.type_ == kind.name())
}

/// The same, if it held.
pub(crate) fn held(resource: &impl HasStatus<Status: Status>, kind: ConditionType) -> Option<&Condition> {
    condition(resource, kind).filter(|condition| condition.status == "True")
}

fn old_conditions(resource: &impl HasStatus<Status: Status>) -> &[Condition] {
    match resource.status() {
        Some(status) => &status.reported().conditions,
        None => &[],
    }
}

/// Nothing, if the resource has this status and these conditions already.
fn status_patch<K>(resource: &K, mut status: K::Status, findings: &[Finding]) -> Option<StatusPatch<K::Status>>
where
    K: Resource<DynamicType = ()> + HasStatus<Status: Status>,
{
    let generation = resource.meta().generation;
    let old = old_conditions(resource);
    let conditions = findings.iter().map(|finding| finding.condition(old, generation));
    *status.reported_mut() = Reported {
        observed_generation: generation,
        conditions: conditions.collect(),
    };
    if to_json(&status) == to_json(&resource.status()) {
        return None;
    }

    Some(StatusPatch {
        types: TypeMeta::resource::<K>(),
        // A status that was worked out from a stale copy is refused, and the watch brings the new one.
        metadata: ObjectMeta {
            resource_version: resource.resource_version(),
            ..Default::default()
        },
        status,
    })
}

/// Writes the status if it has changed, with an event for each condition that has.
pub(crate) async fn report<K>(operator: &Operator, resource: &K, status: K::Status, findings: &[Finding]) -> Result<()>
where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope> + HasStatus<Status: Status> + DeserializeOwned,
{
    let Some(patch) = status_patch(resource, status, findings) else {
        return Ok(());
    };
    let patch = Patch::Apply(to_json(&patch));
    let apply = PatchParams::apply(MANAGER).force();
    let api = Api::<K>::namespaced(operator.client.clone(), &resource.namespace().unwrap_or_default());
    match api.patch_status(&resource.name_any(), &apply, &patch).await {
        Err(error) if is_conflict(&error) => return Ok(()),
        written => written?,
    };

    let old = old_conditions(resource);
    let subject = resource.object_ref(&());
    for finding in findings.iter().filter(|finding| finding.is_news(old)) {
        operator.events.publish(&finding.event(), &subject).await?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::{
        api::{Bucket, BucketStatus},
        problem::Reason,
    };

    #[test]
    fn a_status_is_written_only_if_it_differs_and_a_condition_keeps_its_time_until_it_flips() {
        const LONG_AGO: &str = "2000-01-01T00:00:00Z";
        let status = |message: &str| {
            let ready = json!({
                "type": "Ready", "status": "False", "reason": "NameTaken", "message": message,
                "observedGeneration": 3, "lastTransitionTime": LONG_AGO,
            });
            json!({ "observedGeneration": 3, "conditions": [ready] })
        };
        let bucket: Bucket = serde_json::from_value(json!({
            "metadata": { "name": "photos", "generation": 3, "resourceVersion": "7" },
            "spec": { "cluster": "main" },
            "status": status("old"),
        }))
        .unwrap();
        let patch = |message: Option<&str>| {
            let problem = message.map(|message| Problem::new(Reason::NameTaken, message));
            let findings = [Finding::new(ConditionType::Ready, problem)];
            to_json(&status_patch(&bucket, BucketStatus::default(), &findings))
        };

        assert_eq!(patch(Some("old")), Value::Null);

        let reworded = json!({
            "apiVersion": "reweave.io/v1alpha1", "kind": "Bucket", "metadata": { "resourceVersion": "7" },
            "status": status("new"),
        });
        assert_eq!(patch(Some("new")), reworded);

        let ready = &patch(None)["status"]["conditions"][0];
        assert_eq!(ready["status"], "True");
        assert_eq!(ready["reason"], "Ready");
        assert_ne!(ready["lastTransitionTime"], LONG_AGO);
    }
}
