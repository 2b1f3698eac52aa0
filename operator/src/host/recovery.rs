//! A catalogue that lacks a cluster: which agents wait for it, and its filling from their volumes.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::future::join_all;
use k8s_openapi::jiff::Timestamp;
use parking_lot::Mutex;
use reweave_catalog::{
    Catalog, CatalogError, Found,
    records::{Cluster, Format, Settings, Waiting},
};
use reweave_control::{
    ControlError,
    archive::{self, Recovered},
    backup, establish_in,
};
use reweave_datapath::{Peer, Peers};
use reweave_types::ClusterId;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use crate::problem::short_list;

const POLL_FOR_CLUSTER: Duration = Duration::from_millis(500);
const POLL_FOR_LOSS: Duration = Duration::from_secs(2);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(10);

#[derive(Clone, Default)]
pub(crate) struct Vacancy {
    /// When this operator first saw it, or last saw a change in the disks at hand. Every wait counts from then.
    pub(crate) since: Timestamp,
    /// Those that wait and answer, by name.
    pub(crate) agents: BTreeMap<String, Waiting>,
    /// Some agent has said that it waits, whether or not it answers.
    pub(crate) has_reports: bool,
    pub(crate) is_recovering: bool,
    /// Why the last recovery failed.
    pub(crate) failure: Option<String>,
}

struct WaitingAgents {
    answering: BTreeMap<String, Waiting>,
    count: usize,
}

/// Kubernetes does not say when a volume was offered or a claim bound.
#[derive(Clone, Default)]
pub(crate) struct LastChange {
    digest: String,
    at: Timestamp,
}

impl LastChange {
    /// Returns since when the digest has been this one.
    pub(crate) fn note(&mut self, digest: String, now: Timestamp) -> Timestamp {
        if digest != self.digest {
            *self = Self { digest, at: now };
        }
        self.at
    }
}

pub(crate) struct Recovery {
    catalog: Catalog,
    peers: Peers,
    state: Arc<Mutex<State>>,
    task: Mutex<Option<AbortOnDropHandle<()>>>,
}

#[derive(Default)]
struct State {
    vacant_since: Option<Timestamp>,
    disks: LastChange,
    failure: Option<String>,
    outcome: Option<String>,
}

impl Recovery {
    pub(super) fn new(catalog: Catalog, peers: Peers) -> Self {
        Self {
            catalog,
            peers,
            state: Arc::default(),
            task: Mutex::default(),
        }
    }

    /// `None` if the catalogue holds a cluster, or does not answer.
    pub(crate) async fn vacancy(&self) -> Option<Vacancy> {
        // Read first, so that a recovery which ends meanwhile is not started again.
        let is_recovering = self.is_running();
        let waiting = self.waiting_agents().await.ok().flatten();

        let mut state = self.state.lock();
        let Some(WaitingAgents { answering, count }) = waiting else {
            state.vacant_since = None;
            return None;
        };
        Some(Vacancy {
            since: *state.vacant_since.get_or_insert_with(Timestamp::now),
            agents: answering,
            has_reports: count > 0,
            is_recovering,
            failure: state.failure.clone(),
        })
    }

    /// A cluster that no node has joined counts for nothing beside the volumes of another.
    async fn waiting_agents(&self) -> Result<Option<WaitingAgents>, ControlError> {
        if !backup::is_vacant(&self.catalog).await? {
            return Ok(None);
        }
        let has_cluster = self.catalog.get::<Cluster>(&()).await?.is_some();
        let ask = |Found { key, record, .. }: Found<Waiting>| async move {
            let peer = Peer {
                name: key,
                address: record.address.clone(),
            };
            self.peers.status(&peer).await.ok()?;
            Some((peer.name, record))
        };
        let answers = join_all(self.catalog.all().await?.into_iter().map(ask)).await;
        let count = answers.len();
        let answering: BTreeMap<_, _> = answers.into_iter().flatten().collect();
        let has_volumes = answering.values().any(|agent| agent.volumes > 0);
        Ok((has_volumes || !has_cluster).then_some(WaitingAgents { answering, count }))
    }

    pub(crate) fn note_disks(&self, digest: String) -> Timestamp {
        self.state.lock().disks.note(digest, Timestamp::now())
    }

    pub(crate) fn outcome(&self) -> Option<String> {
        self.state.lock().outcome.clone()
    }

    fn is_running(&self) -> bool {
        self.task.lock().as_ref().is_some_and(|task| !task.is_finished())
    }

    pub(crate) async fn establish(&self, format: Format, settings: &Settings) -> Result<(), ControlError> {
        establish_in(format, &self.catalog, settings).await.map(drop)
    }

    /// It may take minutes, so it runs apart from the reconciler. One that is cut short can be run again.
    pub(crate) fn start(&self) {
        if self.is_running() {
            return;
        }
        let task = tokio::spawn(recover(self.catalog.clone(), self.peers.clone(), self.state.clone()));
        *self.task.lock() = Some(AbortOnDropHandle::new(task));
    }

    pub(super) async fn until_cluster(&self) -> Result<ClusterId, CatalogError> {
        loop {
            if let Some(cluster) = self.catalog.get::<Cluster>(&()).await? {
                return Ok(cluster.id);
            }
            sleep(POLL_FOR_CLUSTER).await;
        }
    }

    /// A control loop must not go on beside a recovery, nor after it with what it remembers.
    pub(super) async fn until_lost(&self, id: ClusterId) -> ControlError {
        loop {
            sleep(POLL_FOR_LOSS).await;
            if let Ok(cluster) = self.catalog.get::<Cluster>(&()).await
                && cluster.is_none_or(|cluster| cluster.id != id)
            {
                return CatalogError::Unavailable("it no longer holds the cluster".into()).into();
            }
        }
    }
}

async fn recover(catalog: Catalog, peers: Peers, state: Arc<Mutex<State>>) {
    match archive::recover_from_agents(&catalog, &peers).await {
        Ok(recovered) => {
            let outcome = describe(&recovered);
            tracing::info!("{outcome}");
            let mut state = state.lock();
            state.failure = None;
            state.outcome = Some(outcome);
        }
        Err(error) => {
            tracing::warn!("cannot recover the catalogue: {error}");
            state.lock().failure = Some(error.to_string());
            sleep(PAUSE_AFTER_FAILURE).await;
        }
    }
}

fn describe(recovered: &Recovered) -> String {
    let time = Timestamp::from_second((recovered.time.0 / 1000) as i64).unwrap_or_default();
    let mut text = format!("recovered {} records, as they were at {time}", recovered.records);
    if recovered.absent_volumes > 0 {
        text += &format!("; {} volumes were absent", recovered.absent_volumes);
    }
    if recovered.is_held {
        text += "; a newer state may exist";
    }
    if !recovered.skipped.is_empty() {
        text += &format!("; skipped: {}", short_list(&recovered.skipped));
    }
    text
}
