//! Makes each slot's claim once etcd expects it, and keeps the claim's annotations current.

use k8s_openapi::api::core::v1::PersistentVolumeClaim;

use super::{
    founding,
    slots::{DOMAIN, FOUNDING, MACHINE, STAGE, Slot, Slots},
};
use crate::{
    change::{Annotations, Change},
    cluster::manifest::{
        catalog::{self, Stage},
        metadata::{string_map, update_kept},
    },
};

/// A slot that gets a claim also gets its stage and domain in `slots`, so that the next slot goes elsewhere.
pub(super) fn changes(slots: &mut Slots, founding: bool) -> Vec<Change> {
    let mut changes = Vec::new();
    for index in 0..slots.all.len() {
        let change = match slots.all[index].claim {
            Some(claim) => annotate(slots, &slots.all[index], claim),
            None => create(slots, index, founding),
        };
        changes.extend(change);
    }
    changes
}

fn annotate(slots: &Slots, slot: &Slot, claim: &PersistentVolumeClaim) -> Option<Change> {
    let domain = slots.current_domain(slot).or(slot.domain.as_ref());
    let mut annotations = Annotations::from([
        (STAGE, Some(slot.stage.to_string())),
        (MACHINE, slot.machine().cloned()),
        (DOMAIN, domain.cloned()),
    ]);
    annotations.extend(founding::marks(slots, slot));
    update_kept(slots.context.cluster, claim, &annotations)
}

fn create(slots: &mut Slots, index: usize, founding: bool) -> Option<Change> {
    let slot = &slots.all[index];
    let stage = if founding {
        Stage::New
    } else if slot.member.is_some_and(|member| !member.has_started) {
        Stage::Joining
    } else {
        return None;
    };
    let domain = slots.free_domain(slot)?.clone();

    let mut annotations = string_map([(STAGE, &stage.to_string()), (DOMAIN, &domain)]);
    if !slots.founding.0.is_empty() {
        annotations.insert(FOUNDING.into(), slots.founding.0.clone());
    }
    let claim = catalog::claim(slots.context.cluster, &slot.claim_name, annotations);
    slots.all[index].stage = stage;
    slots.all[index].domain = Some(domain);
    Some(Change::create(&claim))
}
