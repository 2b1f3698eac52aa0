//! The Kubernetes nodes, cut down to what matters here, so that their heartbeats wake nobody.

use std::{collections::BTreeMap, sync::Arc};

use futures::StreamExt;
use k8s_openapi::api::core::v1::Node;
use kube::{
    Api, Client, ResourceExt,
    runtime::{
        WatchStreamExt,
        watcher::{self, Event},
    },
};
use tokio::sync::watch;

pub(crate) type Machines = BTreeMap<String, Machine>;

/// The cluster autoscaler and Karpenter cordon a node with these.
const LEAVING_TAINTS: [&str; 2] = ["ToBeDeletedByClusterAutoscaler", "karpenter.sh/disrupted"];

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Machine {
    pub(crate) labels: BTreeMap<String, String>,
    pub(crate) ready: bool,
    pub(crate) cordoned: bool,
}

impl Machine {
    fn new(node: &Node) -> Self {
        let mut conditions = node.status.iter().flat_map(|status| &status.conditions).flatten();
        let mut taints = node.spec.iter().flat_map(|spec| &spec.taints).flatten();
        let is_unschedulable = node.spec.as_ref().is_some_and(|spec| spec.unschedulable == Some(true));
        Self {
            labels: node.labels().clone(),
            ready: conditions.any(|condition| condition.type_ == "Ready" && condition.status == "True"),
            cordoned: is_unschedulable || taints.any(|taint| LEAVING_TAINTS.contains(&taint.key.as_str())),
        }
    }

    pub(crate) fn can_take_pod(&self) -> bool {
        self.ready && !self.cordoned
    }

    pub(crate) fn matches(&self, selector: &BTreeMap<String, String>) -> bool {
        selector.iter().all(|(key, value)| self.labels.get(key) == Some(value))
    }
}

/// Returns once the first full list is in: a node that is missing from it is taken to have been deleted.
pub(crate) async fn follow(client: Client) -> watch::Receiver<Arc<Machines>> {
    let (sender, mut receiver) = watch::channel(Arc::new(Machines::new()));
    tokio::spawn(watch_nodes(client, sender));
    let _ = receiver.changed().await;
    receiver
}

async fn watch_nodes(client: Client, sender: watch::Sender<Arc<Machines>>) {
    let mut events = watcher::watcher(Api::<Node>::all(client), watcher::Config::default())
        .default_backoff()
        .boxed();
    let mut listed = Machines::new();
    while let Some(event) = events.next().await {
        match event {
            Ok(Event::Init) => listed.clear(),
            Ok(Event::InitApply(node)) => {
                listed.insert(node.name_any(), Machine::new(&node));
            }
            Ok(Event::InitDone) => {
                let _ = sender.send(Arc::new(std::mem::take(&mut listed)));
            }
            Ok(Event::Apply(node)) => {
                let name = node.name_any();
                let machine = Machine::new(&node);
                let changed = sender.borrow().get(&name) != Some(&machine);
                if changed {
                    sender.send_modify(|machines| {
                        Arc::make_mut(machines).insert(name, machine);
                    });
                }
            }
            Ok(Event::Delete(node)) => sender.send_modify(|machines| {
                Arc::make_mut(machines).remove(&node.name_any());
            }),
            Err(error) => tracing::warn!("cannot watch the nodes: {error}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn an_autoscalers_taint_cordons_a_node_and_no_other_does() {
        let is_cordoned = |key: &str| {
            let node = json!({ "spec": { "taints": [{ "key": key, "effect": "NoSchedule" }] } });
            Machine::new(&serde_json::from_value(node).unwrap()).cordoned
        };
        assert!(is_cordoned("karpenter.sh/disrupted"));
        assert!(is_cordoned("ToBeDeletedByClusterAutoscaler"));
        assert!(!is_cordoned("DeletionCandidateOfClusterAutoscaler"));
    }
}
