//! D³'s recovery (section 5): fixed rules that are even because the layout is.

use reweave_codes::ChunkSet;
use reweave_placement::{DomainId, NodeId, spare_domain};

use crate::{
    Plan, Site,
    method::Work,
    plan::Hop,
    stripe::{Group, Room},
};

pub(crate) fn plan(site: &Site, work: &[Work]) -> Result<Vec<Plan>, String> {
    let mut turns = vec![0; site.topology.domains().len()];
    work.iter()
        .filter_map(|work| recover(site, work, &mut turns).transpose())
        .collect()
}

fn recover(site: &Site, &Work { at, stripe, want }: &Work, turns: &mut [usize]) -> Result<Option<Plan>, String> {
    let (topology, code, room) = (site.topology, &stripe.code, Room::new(site, stripe));
    let (Some(lost), true) = (want.iter().next(), (code.all() - stripe.readable).len() == 1) else {
        return Err("rebuilds a stripe with one missing chunk, and a stripe has more; use auto".into());
    };
    let mut groups = crate::Damaged {
        readable: code.all(),
        ..stripe.clone()
    }
    .groups(topology);
    groups.sort_by_key(|group| group.chunks.iter().next());
    if code.is_mds() && groups.len() > code.chunks().div_ceil((code.tolerance() / site.tolerate).max(1)) {
        return Err("needs stripes that lie in the fewest racks, as the d3 placement puts them; use auto".into());
    }
    let fits = |domain: DomainId| room.within(domain, want) > 0;
    let (failed, surviving): (Vec<&Group>, Vec<&Group>) = groups.iter().partition(|group| group.chunks.contains(lost));

    // 5.1.1: the last surviving group with room takes the chunk. Otherwise a new rack does (5.1.3, 5.2).
    let host = surviving.iter().rev().find(|group| code.is_mds() && fits(group.domain));
    let target = match host {
        Some(host) => {
            let last = host.chunks.iter().last().map(|index| stripe.nodes[index]);
            room.free(host.domain)
                .find(|&node| Some(node) > last)
                .or(room.free(host.domain).next())
        }
        None => {
            let used: Vec<DomainId> = groups.iter().map(|group| group.domain).collect();
            let others = site
                .domains()
                .filter(|&domain| fits(domain))
                .min_by_key(|domain| (used.contains(domain), turns[domain.0]));
            spare_domain(topology, &used)
                .filter(|&domain| fits(domain))
                .or(others)
                .map(|domain| {
                    let free: Vec<NodeId> = room.free(domain).collect();
                    turns[domain.0] += 1;
                    free[turns[domain.0] % free.len()]
                })
        }
    };
    let Some(target) = target else { return Ok(None) };

    let home = topology.domain_of(target);
    let (local, remote): (Vec<&Group>, Vec<&Group>) = surviving
        .into_iter()
        .chain(failed)
        .partition(|group| group.domain == home);
    let order = local
        .iter()
        .chain(&remote)
        .flat_map(|group| (group.chunks - want).iter());
    let helpers = stripe.needed(order, want).unwrap_or(ChunkSet::EMPTY);
    let tree = Hop::by_domain(topology, &stripe.nodes, helpers, Some(home), |chunks| {
        chunks.iter().last()
    });
    Ok(Some(Plan::single(at, lost, target, tree)))
}
