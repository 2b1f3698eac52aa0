//! What a plan is made from, and what it holds.

use std::collections::BTreeSet;

use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use reweave_catalog::records::Format;
use reweave_types::VolumeId;

use super::observed::Observed;
use crate::{
    api::{ClusterStatus, StorageCluster},
    change::Change,
    defaults::Defaults,
    problem::Problem,
    report::{ConditionType, Finding},
};

#[derive(Clone, Copy)]
pub(super) struct Context<'a> {
    pub(super) cluster: &'a StorageCluster,
    pub(super) defaults: &'a Defaults,
    pub(super) observed: &'a Observed,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Step {
    Change(Change),
    /// By its peer URL.
    AddMember(String),
    RemoveMember(u64),
    Drain {
        nodes: Vec<String>,
        draining: bool,
    },
    /// These disks retire, and no others.
    Retire(BTreeSet<VolumeId>),
    /// The node was deleted, so repair need not wait for it.
    GiveUp(String),
    Forget(String),
    /// Makes a new cluster in a blank catalogue.
    Establish(Format),
    /// Starts to fill it from the archive instead.
    Recover,
}

/// The steps are taken in order. The operator may stop after any of them, and then plans afresh.
#[derive(Default)]
pub(super) struct Plan {
    pub(super) steps: Vec<Step>,
    pub(super) findings: Vec<Finding>,
    pub(super) status: ClusterStatus,
    /// Whether the cluster is to exist at all yet.
    pub(super) active: bool,
}

impl Plan {
    pub(super) fn change(&mut self, changes: impl IntoIterator<Item = Change>) {
        self.steps.extend(changes.into_iter().map(Step::Change));
    }

    /// Applies a disruption budget, or deletes one that is not wanted.
    pub(super) fn budget(&mut self, wanted: Option<PodDisruptionBudget>, found: Option<&PodDisruptionBudget>) {
        let change = match wanted {
            Some(wanted) => Change::apply(wanted, found),
            None => found.and_then(Change::delete),
        };
        self.change(change);
    }

    /// The condition holds unless there is a problem.
    pub(super) fn set_condition(&mut self, kind: ConditionType, problem: Option<Problem>) {
        self.findings.retain(|finding| finding.kind != kind);
        self.findings.push(Finding::new(kind, problem));
    }

    pub(super) fn finding(&self, kind: ConditionType) -> Option<&Finding> {
        self.findings.iter().find(|finding| finding.kind == kind)
    }

    pub(super) fn holds(&self, kind: ConditionType) -> bool {
        self.finding(kind).is_some_and(|finding| finding.holds)
    }

    /// There is nothing to do, and nothing to wait for.
    pub(super) fn is_settled(&self) -> bool {
        // These states may last, and only people end them.
        let lasting = [
            ConditionType::SurvivesZone,
            ConditionType::SecretsOwned,
            ConditionType::InMaintenance,
        ];
        let is_fine = |finding: &Finding| finding.holds || lasting.contains(&finding.kind);
        let all_hold = self.findings.iter().all(is_fine);
        self.steps.is_empty() && (all_hold || !self.active)
    }
}
