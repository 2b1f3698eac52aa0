//! The codes and topologies that stories run on.

use reweave_placement::{FailureDomain, Topology};

#[derive(Clone, Copy)]
pub(crate) struct Racks<'a> {
    /// The number of nodes in each.
    sizes: &'a [usize],
    /// If they are in zones.
    per_zone: Option<usize>,
}

impl<'a> Racks<'a> {
    pub(crate) const fn in_zones(sizes: &'a [usize], per_zone: usize) -> Self {
        Self {
            sizes,
            per_zone: Some(per_zone),
        }
    }

    pub(super) fn topology(self) -> Topology {
        match self.per_zone {
            Some(count) => Topology::of_zones(FailureDomain::Rack, &Vec::from_iter(self.sizes.chunks(count))),
            None => Topology::of_racks(self.sizes),
        }
    }
}

impl<'a, Sizes: AsRef<[usize]> + ?Sized> From<&'a Sizes> for Racks<'a> {
    fn from(sizes: &'a Sizes) -> Self {
        Self {
            sizes: sizes.as_ref(),
            per_zone: None,
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct ClusterShape {
    pub(crate) code: &'static str,
    pub(crate) racks: Racks<'static>,
}

impl ClusterShape {
    pub(crate) const fn new(code: &'static str, sizes: &'static [usize]) -> Self {
        let racks = Racks { sizes, per_zone: None };
        Self { code, racks }
    }

    const fn in_zones(code: &'static str, sizes: &'static [usize], per_zone: usize) -> Self {
        let racks = Racks::in_zones(sizes, per_zone);
        Self { code, racks }
    }

    /// Each can do without its last node, which may join late.
    pub(crate) fn for_seed(seed: u64) -> Self {
        const SHAPES: [ClusterShape; 7] = [
            ClusterShape::new("rs-3-2", &[3; 4]),
            ClusterShape::new("rs-6-3", &[4; 4]),
            ClusterShape::new("rs-4-2", &[3, 3, 4]),
            ClusterShape::new("lrc-4-2-1", &[3; 5]),
            ClusterShape::new("rdp-3", &[2, 3, 3, 1]),
            ClusterShape::in_zones("tamo-barg-3-3", &[4; 3], 1),
            ClusterShape::in_zones("rs-4-2", &[2; 6], 2),
        ];
        SHAPES[seed as usize % SHAPES.len()]
    }
}
