//! Statuses, conditions and events.

use anyhow::Result;
use k8s_openapi::{NamespaceResourceScope, apimachinery::pkg::apis::meta::v1::Time, jiff::Timestamp};
use kube::{
    Api, Resource, ResourceExt,
    api::{Patch, PatchParams},
    runtime::events::{Event, EventType},
};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

use crate::{
    Operator,
    change::{MANAGER, is_conflict},
    problem::Problem,
};

/// An event may hold no more.
const MAX_MESSAGE_BYTES: usize = 1000;

/// The `type` of a condition.
#[derive(Clone, Copy, Debug, PartialEq, strum::IntoStaticStr)]
pub(crate) enum ConditionType {
    Accepted,
    AgentsReady,
    BackedUp,
    CatalogHealthy,
    Complete,
    Drainable,
    Failed,
    NodesLabelled,
    Ready,
    Reconciled,
    Redundant,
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
}

fn earlier<'a>(status: &'a Value, finding: &Finding) -> Option<&'a Value> {
    let mut conditions = status["conditions"].as_array()?.iter();
    conditions.find(|condition| condition["type"] == finding.kind.name() && condition["status"] == finding.status())
}

/// Writes the status if it has changed, with an event for each condition that has.
pub(crate) async fn report<K>(
    operator: &Operator,
    resource: &K,
    status: impl Serialize,
    findings: &[Finding],
) -> Result<()>
where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope> + Serialize + DeserializeOwned,
{
    let (old, mut new, meta) = (json!(resource)["status"].take(), json!(status), resource.meta());
    let condition = |finding: &Finding| {
        let since =
            earlier(&old, finding).map_or(json!(Time(Timestamp::now())), |old| old["lastTransitionTime"].clone());
        json!({
            "type": finding.kind.name(), "status": finding.status(), "reason": finding.reason, "message": finding.message(),
            "observedGeneration": meta.generation, "lastTransitionTime": since,
        })
    };
    new["conditions"] = findings.iter().map(condition).collect();
    new["observedGeneration"] = json!(meta.generation);
    if new == old {
        return Ok(());
    }
    // A status that was worked out from a stale copy is refused, and the watch brings the new one.
    let metadata = json!({ "resourceVersion": meta.resource_version });
    let object =
        json!({ "apiVersion": K::api_version(&()), "kind": K::kind(&()), "metadata": metadata, "status": new });
    let api = Api::<K>::namespaced(operator.client.clone(), &resource.namespace().unwrap_or_default());
    match api
        .patch_status(
            &resource.name_any(),
            &PatchParams::apply(MANAGER).force(),
            &Patch::Apply(object),
        )
        .await
    {
        Err(error) if is_conflict(&error) => return Ok(()),
        written => written?,
    };
    for finding in findings
        .iter()
        .filter(|finding| earlier(&old, finding).is_none_or(|old| old["reason"] != finding.reason))
    {
        let good = finding.holds != (finding.kind == ConditionType::Failed);
        let event = Event {
            type_: if good { EventType::Normal } else { EventType::Warning },
            reason: finding.reason.into(),
            note: Some(finding.message().to_owned()).filter(|note| !note.is_empty()),
            action: finding.kind.name().into(),
            secondary: None,
        };
        operator.events.publish(&event, &resource.object_ref(&())).await?;
    }
    Ok(())
}
