//! What is known about each slot, and where a member may run.

use std::collections::BTreeMap;

use k8s_openapi::api::{
    apps::v1::StatefulSet,
    core::v1::{PersistentVolumeClaim, Pod},
};
use kube::ResourceExt;
use reweave_catalog::EtcdMember;
use reweave_placement::{Domain, FailureDomain, Member, Topology};

use super::room;
use crate::{
    cluster::{
        authority,
        manifest::{
            catalog::{self, Data, Founding, Stage},
            pod::allowed_machines,
        },
        observed::is_lost,
        plan::Context,
        pods::{is_ready, node_of},
    },
    machines::Machine,
};

// On a slot's claim.
pub(super) const STAGE: &str = "reweave.io/stage";
pub(super) const DOMAIN: &str = "reweave.io/domain";
pub(in crate::cluster) const MACHINE: &str = "reweave.io/machine";
pub(super) const FOUNDING: &str = "reweave.io/founding";
/// The UID of the StorageCluster whose etcd had no quorum while `spec.catalog.recover` was not set.
pub(super) const LOSS_SEEN: &str = "reweave.io/loss-seen";
/// A new founding has it from an earlier one, and its member has yet to answer.
pub(super) const TAKEN_OVER: &str = "reweave.io/taken-over";
/// The cluster was seen to have an archive, without which etcd is never given up.
pub(super) const ARCHIVED: &str = "reweave.io/archived";
/// It is no slot's any more, and is kept for what it holds.
pub(super) const SET_ASIDE: &str = "reweave.io/set-aside";

pub(super) struct Slot<'a> {
    pub(super) index: usize,
    pub(super) claim_name: String,
    pub(super) claim: Option<&'a PersistentVolumeClaim>,
    pub(super) workload: Option<&'a StatefulSet>,
    pub(super) pod: Option<&'a Pod>,
    /// If a quorum answers, and counts it as a member.
    pub(super) member: Option<Membership>,
    pub(super) answering: bool,
    pub(super) stage: Stage,
    pub(super) domain: Option<String>,
}

#[derive(Clone, Copy)]
pub(super) struct Membership {
    pub(super) id: u64,
    pub(super) has_started: bool,
}

impl Membership {
    fn new(member: &EtcdMember) -> Self {
        Self {
            id: member.id,
            // etcd learns a member's name when it first starts.
            has_started: !member.name.is_empty(),
        }
    }
}

impl<'a> Slot<'a> {
    fn new(context: &Context<'a>, index: usize) -> Self {
        let Context { cluster, observed, .. } = *context;
        let mut member = None;
        let mut answering = false;
        if let Some(quorum) = &observed.quorum {
            let url = catalog::peer_url(cluster, index);
            member = quorum.members.iter().find(|member| member.peer_urls.contains(&url));
            answering = member.is_some() && quorum.answering.get(index) == Some(&true);
        }

        let name = catalog::name(cluster, index);
        let claim_name = claim_name(context, index);
        let claim = observed.claims.get(&claim_name);
        let annotation = |key: &str| claim?.annotations().get(key);
        let stage = match annotation(STAGE) {
            Some(stage) if !answering || observed.pod(&name).is_none() => stage.parse().unwrap_or(Stage::Settled),
            _ => Stage::Settled,
        };

        Self {
            index,
            claim_name,
            claim,
            workload: observed.workloads.get(&name),
            pod: observed.pod(&name),
            member: member.map(Membership::new),
            answering,
            stage,
            domain: annotation(DOMAIN).cloned(),
        }
    }

    pub(super) fn annotation(&self, key: &str) -> Option<&String> {
        self.claim?.annotations().get(key)
    }

    /// By its claim alone, since a member that answers may be of an earlier founding.
    pub(super) fn is_new(&self) -> bool {
        self.annotation(STAGE) == Some(&Stage::New.to_string())
    }

    pub(super) fn is_healthy(&self) -> bool {
        self.answering && self.pod.is_some_and(is_ready)
    }

    /// Where its pod is, or else where it last was.
    pub(super) fn machine(&self) -> Option<&String> {
        self.pod.and_then(node_of).or_else(|| self.annotation(MACHINE))
    }

    fn is_on_one_of(&self, machines: &[String]) -> bool {
        self.machine().is_some_and(|machine| machines.contains(machine))
    }
}

pub(super) struct Slots<'a> {
    pub(super) context: &'a Context<'a>,
    pub(super) all: Vec<Slot<'a>>,
    pub(super) founding: Founding,
    /// The machines that may run a member, by failure domain.
    pub(super) domains: BTreeMap<String, Vec<String>>,
    /// A number for the zone of each of those domains.
    zones: BTreeMap<String, usize>,
    /// The spec can work. Until it can, no member that works is moved or restarted.
    pub(super) valid: bool,
}

impl<'a> Slots<'a> {
    pub(super) fn new(context: &'a Context, valid: bool) -> Self {
        let members = context.cluster.spec.catalog.members.into();
        let all: Vec<_> = (0..members).map(|index| Slot::new(context, index)).collect();
        let topology = selected_machines(context);
        let mut domains = BTreeMap::new();
        let mut zones = BTreeMap::new();
        for Domain { name, nodes } in topology.domains() {
            let machines = nodes.iter().map(|&node| topology.name(node).to_owned());
            domains.insert(name.clone(), machines.collect());
            zones.insert(name.clone(), topology.place_of(FailureDomain::Zone, nodes[0]));
        }
        Self {
            context,
            founding: newest_founding(context, &all),
            all,
            domains,
            zones,
            valid,
        }
    }

    /// No member has answered yet.
    pub(super) fn are_founding(&self) -> bool {
        self.all
            .iter()
            .all(|slot| slot.claim.is_none() || slot.stage == Stage::New)
    }

    pub(super) fn workload(&self, slot: &Slot, claim: &str, machines: &[String]) -> StatefulSet {
        let data = Data {
            claim,
            founding: &self.founding,
        };
        catalog::workload(self.context, slot.index, &data, machines, &self.revision())
    }

    pub(super) fn revision(&self) -> String {
        let Context { cluster, observed, .. } = self.context;
        catalog::revision(self.context, &self.founding, authority::trust(cluster, observed))
    }

    pub(super) fn others(&self, slot: &Slot) -> impl Iterator<Item = &Slot<'a>> {
        self.all.iter().filter(|other| other.index != slot.index)
    }

    /// The failure domain of the slot's machine, if that may run a member.
    pub(super) fn current_domain(&self, slot: &Slot) -> Option<&String> {
        let (name, _) = self.domains.iter().find(|(_, machines)| slot.is_on_one_of(machines))?;
        Some(name)
    }

    /// A failure domain that no other member is in, with a machine that can take a pod, and with a volume to spare if
    /// any has. It is in a zone with as few members as can be, unless the slot is already going through the domains in
    /// search of a volume.
    pub(super) fn free_domain(&self, slot: &Slot) -> Option<&String> {
        let is_in = |other: &Slot, (name, machines): (&String, &Vec<String>)| {
            other.domain.as_ref() == Some(name) || other.is_on_one_of(machines)
        };
        let is_free = |&domain: &(&String, &Vec<String>)| {
            let is_taken = self.others(slot).any(|other| is_in(other, domain));
            !is_taken && domain.1.iter().any(|machine| self.can_take_pod(machine))
        };
        let members_in_zone = |name: &String| {
            let beside = self
                .domains
                .iter()
                .filter(|(other, _)| self.zones[*other] == self.zones[name]);
            beside
                .filter(|&domain| self.others(slot).any(|other| is_in(other, domain)))
                .count()
        };

        let first = self.first_domain_to_try(slot);
        let in_turn = self
            .domains
            .iter()
            .cycle()
            .skip(first.unwrap_or(0))
            .take(self.domains.len());
        let mut free = Vec::from_iter(in_turn.filter(is_free).map(|(name, _)| name));
        room::keep_best(&mut free, |name| room::in_domain(self, slot, name));
        let mut free = free.into_iter();
        if first.is_some() && slot.machine().is_none() {
            return free.next();
        }
        free.min_by_key(|&name| members_in_zone(name))
    }

    fn first_domain_to_try(&self, slot: &Slot) -> Option<usize> {
        // A claim's own domain comes last, as it may have no volume to spare.
        if let Some(own) = &slot.domain {
            return self.domains.keys().position(|name| name > own);
        }
        // Between two claims, only the workload remembers which domain was chosen.
        let chosen = allowed_machines(slot.workload?);
        let is_chosen = |machines: &Vec<String>| machines.iter().any(|machine| chosen.contains(machine));
        self.domains.values().position(is_chosen)
    }

    pub(super) fn can_take_pod(&self, machine: &str) -> bool {
        let machine = self.context.observed.machines.get(machine);
        machine.is_some_and(Machine::can_take_pod)
    }
}

/// That of the slot's claim, or else the first that is free.
pub(super) fn claim_name(context: &Context, index: usize) -> String {
    let Context { cluster, observed, .. } = context;
    let first = catalog::name(cluster, index);
    let is_current = |claim: &&PersistentVolumeClaim| {
        let name = claim.name_any();
        let is_later = name
            .strip_prefix(&format!("{first}-"))
            .is_some_and(|rest| rest.parse::<u32>().is_ok());
        (name == first || is_later) && !claim.annotations().contains_key(SET_ASIDE)
    };
    let current = observed.claims.values().find(is_current);
    current.map_or_else(|| unused_claim_name(context, index), ResourceExt::name_any)
}

pub(super) fn unused_claim_name(Context { cluster, observed, .. }: &Context, index: usize) -> String {
    let first = catalog::name(cluster, index);
    let mut name = first.clone();
    let mut number = 1;
    while observed.claims.contains_key(&name) {
        number += 1;
        name = format!("{first}-{number}");
    }
    name
}

/// The claims disagree only while a new founding is taking them over. With none, one is due.
fn newest_founding(context: &Context, slots: &[Slot]) -> Founding {
    if slots.iter().all(|slot| slot.claim.is_none()) {
        return Founding(context.observed.nonce.clone());
    }
    let is_taken_over = |slot: &&Slot| slot.is_new() && !slot.claim.is_some_and(is_lost);
    let new_first = slots.iter().filter(is_taken_over).chain(slots);
    let name = new_first.filter_map(|slot| slot.annotation(FOUNDING)).next();
    Founding(name.cloned().unwrap_or_default())
}

fn selected_machines(Context { cluster, observed, .. }: &Context) -> Topology {
    let spec = &cluster.spec;
    let selector = spec.catalog.node_selector.as_ref().unwrap_or(&spec.node_selector);
    let keys = spec.label_keys();
    let mut members = Vec::new();
    for (name, machine) in observed.machines.iter() {
        let location = keys.locate(&machine.labels);
        if machine.matches(selector) && location.names(spec.level()) {
            members.push(Member {
                name: name.clone(),
                location,
            });
        }
    }
    Topology::new(spec.level(), members)
}
