//! Plans the catalogue: its founding, its upgrades, and the replacement of a lost member.
//!
//! Each member has a **slot**, with a fixed name and address. What a slot has been through is kept on its claim, so
//! it lasts exactly as long as the data does.

use std::{collections::BTreeMap, time::Duration};

use k8s_openapi::api::{
    apps::v1::StatefulSet,
    core::v1::{PersistentVolumeClaim, Pod},
};
use kube::ResourceExt;
use reweave_placement::{Member, Topology};

use super::{
    manifest::{
        catalog::{self, COMPONENT, Stage},
        metadata::{string_map, update_kept},
        objects::{self, pod_revision, workload_revision},
        pod::{affinity, allowed_machines},
    },
    observed::{changed_at, is_lost, is_ready, node_of, trouble},
    plan::{Context, Plan, Step},
};
use crate::{
    change::{Annotations, Change},
    problem::{Problem, Reason},
    report::ConditionType,
};

const STAGE: &str = "reweave.io/stage";
const DOMAIN: &str = "reweave.io/domain";
const MACHINE: &str = "reweave.io/machine";
const SUPERSEDED: &str = "reweave.io/superseded";
/// How long a member may be away while the others work.
const REPLACE_AFTER: Duration = Duration::from_secs(600);

struct Slot<'a> {
    index: usize,
    claim: Option<&'a PersistentVolumeClaim>,
    workload: Option<&'a StatefulSet>,
    pod: Option<&'a Pod>,
    /// Its id in etcd, and whether it has ever started.
    member: Option<(u64, bool)>,
    answering: bool,
    stage: Stage,
    domain: Option<String>,
}

impl Slot<'_> {
    fn is_healthy(&self) -> bool {
        self.answering && self.pod.is_some_and(is_ready)
    }

    fn machine(&self) -> Option<&String> {
        self.pod
            .and_then(node_of)
            .or_else(|| self.claim?.annotations().get(MACHINE))
    }
}

struct Catalog<'a> {
    context: &'a Context<'a>,
    slots: Vec<Slot<'a>>,
    /// The nodes that may run a member, by failure domain.
    domains: BTreeMap<String, Vec<String>>,
    /// The spec can work. Until it can, no member that works is moved or restarted.
    valid: bool,
}

/// Marks etcd's claims once PostgreSQL serves in their place.
pub(super) fn supersede(Context { cluster, observed, .. }: &Context) -> Vec<Change> {
    let claims = (0..3).filter_map(|slot| observed.claims.get(&catalog::name(cluster, slot)));
    let mark = |claim| update_kept(cluster, claim, &Annotations::from([(SUPERSEDED, Some("true".into()))]));
    claims.filter(|_| observed.control.is_some()).filter_map(mark).collect()
}

/// An etcd that has missed PostgreSQL's writes would use the numbers of their stripes again.
pub(super) fn superseded(Context { cluster, observed, .. }: &Context) -> Option<Problem> {
    let claim = observed
        .claims
        .values()
        .find(|claim| claim.annotations().contains_key(SUPERSEDED))?
        .name_any();
    let remedy = "set spec.catalog.postgresSecret, or delete etcd's claims and restore a new backup";
    let problem = Problem::new(
        Reason::CatalogSuperseded,
        format!("the catalogue has moved on from {claim}; {remedy}"),
    );
    cluster.spec.catalog.postgres_secret.is_none().then_some(problem)
}

pub(super) fn plan(context: &Context, valid: bool, plan: &mut Plan) {
    let (Context { cluster, observed, .. }, mut catalog) = (context, Catalog::new(context, valid));
    plan.change(Change::apply(
        catalog::service(cluster),
        observed.services.get(&cluster.child_name(COMPONENT)),
    ));
    let founding = catalog
        .slots
        .iter()
        .all(|slot| slot.claim.is_none() || slot.stage == Stage::New);
    let mut claims = Vec::new();
    for index in 0..catalog.slots.len() {
        claims.extend(catalog.claim(index, founding));
    }
    let stages: Vec<_> = catalog.slots.iter().map(|slot| slot.stage).collect();
    plan.change(Change::apply(
        catalog::stages(cluster, &stages),
        observed.config_maps.get(&cluster.child_name(COMPONENT)),
    ));
    plan.change(claims);
    let replaced = catalog
        .slots
        .iter()
        .find(|slot| !founding && catalog.replace(slot, plan));
    let upgrading = catalog.run(replaced.map(|slot| slot.index), plan);
    let budget =
        (cluster.spec.manage_disruptions && stages.len() > 1).then(|| objects::budget(cluster, COMPONENT, &[], 2));
    plan.budget(budget, observed.budgets.get(&cluster.child_name(COMPONENT)));
    let replacing = replaced.map(|slot| {
        Problem::new(
            Reason::ReplacingMember,
            format!("member {} is being replaced", slot.index),
        )
    });
    plan.set_condition(
        ConditionType::CatalogHealthy,
        replacing.or_else(|| catalog.problem()).or(upgrading),
    );
}

impl<'a> Catalog<'a> {
    fn new(context: &'a Context, valid: bool) -> Self {
        let (Context { cluster, observed, .. }, spec) = (context, &context.cluster.spec);
        let slot = |index| {
            let (name, url, quorum) = (
                catalog::name(cluster, index),
                catalog::peer_url(cluster, index),
                observed.quorum.as_ref(),
            );
            let claim = observed.claims.get(&name);
            let note = |key: &str| claim.and_then(|claim| claim.annotations().get(key));
            let member = quorum.and_then(|quorum| quorum.members.iter().find(|member| member.peer_urls.contains(&url)));
            let answering = member.is_some() && quorum.is_some_and(|quorum| quorum.answering.get(index) == Some(&true));
            Slot {
                index,
                claim,
                workload: observed.workloads.get(&name),
                pod: observed.pod(&name),
                member: member.map(|member| (member.id, !member.name.is_empty())),
                answering,
                stage: note(STAGE)
                    .filter(|_| !answering)
                    .and_then(|stage| stage.parse().ok())
                    .unwrap_or(Stage::Settled),
                domain: note(DOMAIN).cloned(),
            }
        };
        let selector = spec.catalog.node_selector.as_ref().unwrap_or(&spec.node_selector);
        let selected = observed
            .machines
            .iter()
            .filter(|(_, machine)| machine.matches(selector));
        let members = selected.map(|(name, machine)| Member {
            name: name.clone(),
            location: spec.label_keys().locate(&machine.labels),
        });
        let topology = Topology::new(
            spec.level(),
            members.filter(|member| member.location.names(spec.level())),
        );
        let names = |nodes: &[_]| nodes.iter().map(|&node| topology.name(node).to_owned()).collect();
        let domains = topology
            .domains()
            .iter()
            .map(|domain| (domain.name.clone(), names(&domain.nodes)))
            .collect();
        Self {
            context,
            slots: (0..spec.catalog.members.into()).map(slot).collect(),
            domains,
            valid,
        }
    }

    fn others(&self, index: usize) -> impl Iterator<Item = &Slot<'a>> {
        self.slots.iter().filter(move |slot| slot.index != index)
    }

    /// A failure domain that no other member is in, with a node that can take a pod.
    fn free_domain(&self, index: usize) -> Option<&String> {
        let usable = |name: &String| {
            self.context
                .observed
                .machines
                .get(name)
                .is_some_and(|machine| machine.ready && !machine.cordoned)
        };
        let taken = |(name, nodes): (&String, &Vec<String>)| {
            self.others(index).any(|slot| {
                slot.domain.as_ref() == Some(name) || slot.machine().is_some_and(|node| nodes.contains(node))
            })
        };
        // A claim's own domain comes last, as it may have no volume to spare. Between claims, the workload knows the way.
        let slot = &self.slots[index];
        let aim = slot.workload.map(allowed_machines).unwrap_or_default();
        let first = match &slot.domain {
            Some(own) => self.domains.keys().position(|name| name > own),
            None => self
                .domains
                .values()
                .position(|nodes| nodes.iter().any(|node| aim.contains(node))),
        };
        let mut domains = self
            .domains
            .iter()
            .cycle()
            .skip(first.unwrap_or(0))
            .take(self.domains.len());
        domains
            .find(|&domain| !taken(domain) && domain.1.iter().any(usable))
            .map(|(name, _)| name)
    }

    /// Makes the slot's claim once etcd expects it, and keeps its notes current.
    fn claim(&mut self, index: usize, founding: bool) -> Option<Change> {
        let (cluster, slot) = (self.context.cluster, &self.slots[index]);
        if let Some(claim) = slot.claim {
            let here = self
                .domains
                .iter()
                .find(|(_, nodes)| slot.machine().is_some_and(|node| nodes.contains(node)));
            let domain = here.map(|(name, _)| name).or(slot.domain.as_ref());
            let notes = Annotations::from([
                (STAGE, Some(slot.stage.to_string())),
                (MACHINE, slot.machine().cloned()),
                (DOMAIN, domain.cloned()),
            ]);
            return update_kept(cluster, claim, &notes);
        }
        let expected = founding || slot.member.is_some_and(|(_, started)| !started);
        let domain = self.free_domain(index).filter(|_| expected)?.clone();
        let stage = if founding { Stage::New } else { Stage::Joining };
        let claim = catalog::claim(
            cluster,
            index,
            string_map([(STAGE, &stage.to_string()), (DOMAIN, &domain)]),
        );
        (self.slots[index].stage, self.slots[index].domain) = (stage, Some(domain));
        Some(Change::create(&claim))
    }

    fn needs_replacing(&self, slot: &Slot) -> bool {
        let Some(claim) = slot.claim else {
            return slot.member.is_some_and(|(_, started)| started);
        };
        let (observed, others) = (self.context.observed, || {
            self.others(slot.index).filter_map(|other| other.pod)
        });
        let deselected = slot
            .machine()
            .is_some_and(|node| !self.domains.values().flatten().any(|other| other == node));
        let failed = slot.pod.filter(|_| !slot.answering).is_some_and(|pod| {
            // A new image that does not start is no reason to give up a disk.
            let proven = others().any(|other| pod_revision(other) == pod_revision(pod));
            let containers = pod
                .status
                .iter()
                .flat_map(|status| &status.container_statuses)
                .flatten();
            let crashing = trouble(pod).is_some_and(|why| why == "CrashLoopBackOff")
                && containers.map(|one| one.restart_count).sum::<i32>() >= 2;
            let away = others()
                .chain([pod])
                .all(|pod| changed_at(pod).is_some_and(|at| at + REPLACE_AFTER <= observed.now));
            proven && !is_ready(pod) && (crashing || away)
        });
        is_lost(claim) || (self.valid && (deselected || failed) && self.free_domain(slot.index).is_some())
    }

    /// Takes the next step of a replacement, if the slot needs one. The other two members hold all data meanwhile.
    fn replace(&self, slot: &Slot, plan: &mut Plan) -> bool {
        if self.slots.len() == 1 || !self.others(slot.index).all(Slot::is_healthy) {
            return false;
        }
        match (slot.member, slot.claim) {
            (Some((id, _)), _) if self.needs_replacing(slot) => plan.steps.push(Step::RemoveMember(id)),
            (Some(_), _) => return false,
            (None, Some(claim)) => {
                // First, or a pod with the old aim could bind the new claim.
                let Context { cluster, images, .. } = self.context;
                let aim = |domain| catalog::workload(cluster, images, slot.index, &self.domains[domain]);
                plan.change(
                    self.free_domain(slot.index)
                        .and_then(|domain| Change::apply(aim(domain), slot.workload)),
                );
                plan.change(Change::delete(claim));
                // etcd refuses a removed member, so its pod does no harm if it is still running somewhere.
                plan.change(slot.pod.filter(|pod| node_of(pod).is_some()).map(Change::force_delete));
            }
            (None, None) => plan
                .steps
                .push(Step::AddMember(catalog::peer_url(self.context.cluster, slot.index))),
        }
        true
    }

    /// Keeps a workload for each slot, and moves them to a new revision one at a time.
    fn run(&self, replaced: Option<usize>, plan: &mut Plan) -> Option<Problem> {
        let Context { cluster, images, .. } = self.context;
        let wanted = Some(catalog::revision(cluster, images));
        let is_current = |slot: &Slot| slot.workload.and_then(workload_revision) == wanted.as_ref();
        let is_stale =
            |slot: &&Slot| !is_current(slot) || slot.pod.is_some_and(|pod| pod_revision(pod) != wanted.as_ref());
        let next = self.slots.iter().find(is_stale);
        let calm = self.valid && replaced.is_none() && self.slots.iter().all(Slot::is_healthy);
        let suspect = self.slots.iter().any(|slot| !is_stale(&slot) && !slot.is_healthy());
        for slot in self
            .slots
            .iter()
            .filter(|slot| slot.domain.is_some() && replaced != Some(slot.index))
        {
            let down = !slot.pod.is_some_and(is_ready);
            let may_restart = (down && !suspect) || (calm && next.is_some_and(|next| next.index == slot.index));
            let domain = slot.domain.as_ref().and_then(|domain| self.domains.get(domain));
            let mut machines: Vec<_> = domain.into_iter().flatten().chain(slot.machine()).cloned().collect();
            machines.sort();
            machines.dedup();
            let fresh = slot.workload.is_none() || slot.stage == Stage::Joining;
            if machines.is_empty() || !(may_restart || fresh || is_current(slot)) {
                continue;
            }
            let workload = catalog::workload(cluster, images, slot.index, &machines);
            let affinity = affinity(&workload).cloned();
            plan.change(Change::apply(workload, slot.workload));
            let Some(pod) = slot.pod.filter(|pod| pod.metadata.deletion_timestamp.is_none()) else {
                continue;
            };
            let misdirected = node_of(pod).is_none()
                && pod.spec.as_ref().and_then(|spec| spec.affinity.as_ref()) != affinity.as_ref();
            if misdirected || (pod_revision(pod) != wanted.as_ref() && (down || may_restart)) {
                plan.change(if down {
                    Change::delete(pod)
                } else {
                    Some(Change::evict(pod))
                });
            }
        }
        next.map(|_| {
            Problem::new(
                Reason::Upgrading,
                "members are restarting with new settings, one at a time",
            )
        })
    }

    fn problem(&self) -> Option<Problem> {
        let (spec, quorum) = (&self.context.cluster.spec, self.context.observed.quorum.as_ref());
        if quorum.is_some_and(|quorum| quorum.full) {
            return Some(Problem::new(
                Reason::CatalogFull,
                "the catalogue is full; move it to PostgreSQL, or if spec.catalog.size is under 20Gi, expand its claims and raise that",
            ));
        }
        let slot = self.slots.iter().find(|slot| !slot.is_healthy())?;
        let name = catalog::name(self.context.cluster, slot.index);
        if slot.domain.is_none() && self.free_domain(slot.index).is_none() {
            let message = format!(
                "{name} needs a {} of its own with a working node; add one, or for a trial set spec.catalog.members to 1",
                spec.level()
            );
            return Some(Problem::new(Reason::TooFewFailureDomains, message));
        }
        let why = slot.pod.and_then(trouble).map_or("it does not answer", String::as_str);
        Some(Problem::new(
            if quorum.is_some() {
                Reason::MemberDown
            } else {
                Reason::NoQuorum
            },
            format!("{name} is down: {why}"),
        ))
    }
}
