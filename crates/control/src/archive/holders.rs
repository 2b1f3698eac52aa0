//! Which volumes hold the archive. Nothing here does I/O.
//!
//! Each holder has a whole copy. They are spread over the failure domains, and are more of one stripe's volumes than
//! that stripe can lose. So no loss that leaves every stripe readable takes all the copies (invariant 8).

use std::collections::BTreeSet;

use reweave_datapath::Members;
use reweave_placement::{FailureDomain, NodeId};
use reweave_types::{StripeId, VolumeId};

use crate::state::{CachedStripe, StripeCache};

/// Even where the code survives only one loss.
const LEAST_COPIES: usize = 3;

pub(super) type Volumes = BTreeSet<VolumeId>;

#[derive(Clone, Debug, Default)]
pub(super) struct Holders {
    pub(super) volumes: Volumes,
    /// How many there should be.
    pub(super) wanted: usize,
    /// The stripe whose volumes they are.
    anchor: Option<StripeId>,
}

/// Whether copies on these volumes survive any loss that a new stripe would.
pub(super) fn are_enough(members: &Members, volumes: impl IntoIterator<Item = VolumeId>) -> bool {
    let settings = &members.cluster.settings;
    let nodes: BTreeSet<NodeId> = volumes.into_iter().filter_map(|id| members.holder(id)).collect();
    let domains: BTreeSet<_> = nodes.iter().map(|&node| members.topology.domain_of(node)).collect();
    nodes.len() > settings.code.parity_chunks() && domains.len() > settings.tolerate.into()
}

/// Adds `candidates` to `chosen` until there are `count`, each on a node of its own and in the zone and the domain that
/// have the fewest so far. Of equals it takes the earlier.
pub(super) fn spread(members: &Members, chosen: &mut Volumes, candidates: &[VolumeId], count: usize) {
    let topology = &members.topology;
    while chosen.len() < count {
        let taken: Vec<NodeId> = chosen.iter().filter_map(|&id| members.holder(id)).collect();
        let beside = |level, node| {
            taken
                .iter()
                .filter(|&&other| topology.shares(level, other, node))
                .count()
        };
        let crowding = |node: NodeId| [FailureDomain::Zone, topology.level()].map(|level| beside(level, node));
        let placed = candidates.iter().filter_map(|&id| Some((id, members.holder(id)?)));
        let free = placed.filter(|(_, node)| !taken.contains(node));
        let Some((id, _)) = free.min_by_key(|&(_, node)| crowding(node)) else {
            return;
        };
        chosen.insert(id);
    }
}

impl Holders {
    /// Starts from the volumes that have the archive now.
    pub(super) fn found(volumes: Volumes) -> Self {
        Self {
            volumes,
            ..Self::default()
        }
    }

    /// The holders among `usable`, with as few changes as may be.
    pub(super) fn next(&self, members: &Members, stripes: &StripeCache, usable: &Volumes) -> Self {
        let is_fit = |stripe: &CachedStripe| {
            let volumes = usable_volumes(stripe, usable);
            stripe.blocks > 0 && volumes.len() > stripe.code.parity_chunks() && are_enough(members, volumes)
        };
        let merit = |stripe: &CachedStripe| {
            let shared = usable_volumes(stripe, &self.volumes).len();
            (stripe.code.parity_chunks(), shared, std::cmp::Reverse(stripe.key))
        };
        let present = self.anchor.and_then(|id| stripes.get(id)).filter(is_fit);
        let anchor = present.or_else(|| stripes.known().all().into_iter().filter(is_fit).max_by_key(merit));

        let parity = members.cluster.settings.code.parity_chunks();
        let parity = parity.max(anchor.as_ref().map_or(0, |stripe| stripe.code.parity_chunks()));
        let wanted = (parity + 1).max(LEAST_COPIES);

        let of_anchor = anchor.as_ref().map(|stripe| usable_volumes(stripe, usable));
        let mut volumes = Volumes::new();
        for mut candidates in [of_anchor.unwrap_or_default(), usable.iter().copied().collect()] {
            candidates.sort_by_key(|id| !self.volumes.contains(id));
            spread(members, &mut volumes, &candidates, wanted);
        }
        Self {
            volumes,
            wanted,
            anchor: anchor.map(|stripe| stripe.key),
        }
    }
}

fn usable_volumes(stripe: &CachedStripe, usable: &Volumes) -> Vec<VolumeId> {
    let volumes = stripe.chunks.iter().map(|chunk| chunk.volume);
    volumes.filter(|volume| usable.contains(volume)).collect()
}
