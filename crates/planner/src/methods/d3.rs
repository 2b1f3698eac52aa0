//! `d3`: Xu and others, *Deterministic Data Distribution for Efficient Recovery in Erasure-Coded Storage Systems*,
//! sections 5.1 and 5.2.
//!
//! Fixed rules name the target and the helpers, and each rack sends one sum. The load is even because the layout is,
//! so the stripes must lie as the `d3` placement puts them, and lack one chunk each.

use reweave_codes::ChunkSet;
use reweave_placement::{DomainId, NodeId, spare_domain};

use crate::{
    method::{Method, Unsuited, Work},
    plan::Plan,
    room::Room,
    site::Site,
    stripe::{Damaged, Group},
    tree::Tree,
};

pub(super) fn plan(site: &Site, work: &[Work]) -> Result<Vec<Plan>, Unsuited> {
    // How many chunks each domain has taken as a stripe's new rack.
    let mut turns = vec![0; site.topology.domains().len()];
    let mut plans = Vec::new();
    for work in work {
        let lost = only_missing_chunk(work)?;
        let groups = groups_as_placed(site, work.stripe)?;
        let room = Room::new(site, work.stripe);
        let open = room.best_domains(lost);

        let target = target_in_surviving_group(work, &groups, lost, &room, &open)
            .or_else(|| target_in_new_rack(site, &groups, &room, &open, &mut turns));
        if let Some(target) = target {
            let tree = tree_to(target, site, work, groups, lost);
            plans.push(Plan::single(work.at, lost, target, tree));
        }
    }
    Ok(plans)
}

/// Why it cannot plan this stripe, if it cannot.
pub(super) fn check(site: &Site, work: &Work) -> Result<(), Unsuited> {
    only_missing_chunk(work)?;
    groups_as_placed(site, work.stripe).map(drop)
}

fn unsuited(reason: &str) -> Unsuited {
    Unsuited {
        method: Method::D3,
        reason: reason.into(),
    }
}

fn only_missing_chunk(work: &Work) -> Result<usize, Unsuited> {
    let missing = work.stripe.code.all() - work.stripe.readable;
    match work.want.iter().next() {
        Some(lost) if missing.len() == 1 => Ok(lost),
        _ => Err(unsuited(
            "rebuilds a stripe with one missing chunk, and a stripe has more; use auto",
        )),
    }
}

/// The stripe's groups before its loss, in the order of their chunks.
fn groups_as_placed(site: &Site, stripe: &Damaged) -> Result<Vec<Group>, Unsuited> {
    let code = &stripe.code;
    let whole = Damaged {
        readable: code.all(),
        ..stripe.clone()
    };
    let mut groups = whole.groups(site.topology);
    groups.sort_by_key(|group| group.chunks.iter().next());

    if code.is_mds() {
        let per_domain = (code.tolerance() / site.tolerate).max(1);
        if groups.len() > code.chunks().div_ceil(per_domain) {
            return Err(unsuited(
                "needs stripes that lie in the fewest racks, as the d3 placement puts them; use auto",
            ));
        }
    }
    Ok(groups)
}

/// Section 5.1.1: the last surviving group with room takes the chunk, on the next free node after its own.
fn target_in_surviving_group(
    work: &Work,
    groups: &[Group],
    lost: usize,
    room: &Room,
    open: &[DomainId],
) -> Option<NodeId> {
    let stripe = work.stripe;
    if !stripe.code.is_mds() {
        return None;
    }
    let host = groups
        .iter()
        .rfind(|group| !group.chunks.contains(lost) && open.contains(&group.domain))?;
    let last = stripe.nodes[host.chunks.iter().last()?];
    let next = room.free(host.domain).find(|&node| node > last);
    next.or_else(|| room.free(host.domain).next())
}

/// Sections 5.1.3 and 5.2: the rack that the layout keeps spare takes the chunk, on each of its nodes in turn. If it
/// cannot, the rack that has taken the fewest does.
fn target_in_new_rack(
    site: &Site,
    groups: &[Group],
    room: &Room,
    open: &[DomainId],
    turns: &mut [usize],
) -> Option<NodeId> {
    let used: Vec<DomainId> = groups.iter().map(|group| group.domain).collect();
    let fits = |domain: &DomainId| open.contains(domain);
    let spare = spare_domain(site.topology, &used).filter(fits);
    let fallback = site
        .domains()
        .filter(fits)
        .min_by_key(|domain| (used.contains(domain), turns[domain.0]));
    let domain = spare.or(fallback)?;

    let free: Vec<NodeId> = room.free(domain).collect();
    turns[domain.0] += 1;
    Some(free[turns[domain.0] % free.len()])
}

/// The target's own rack helps first, and the damaged group last. In each other rack, the last helper adds.
fn tree_to(target: NodeId, site: &Site, work: &Work, mut groups: Vec<Group>, lost: usize) -> Tree {
    let &Work { stripe, want, .. } = work;
    let home = site.topology.domain_of(target);
    groups.sort_by_key(|group| (group.domain != home, group.chunks.contains(lost)));

    let order = groups.iter().flat_map(|group| (group.chunks - want).iter());
    let helpers = stripe.needed(order, want).unwrap_or(ChunkSet::EMPTY);
    Tree::gather(site.topology, &stripe.nodes, helpers, Some(target), &|chunks| {
        chunks.iter().last()
    })
}
