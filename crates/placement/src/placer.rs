//! Chooses the rule for a topology and a code, and deals stripes by it.

use std::{fmt, str::FromStr};

use reweave_codes::Code;
use serde::{Deserialize, Serialize};

use crate::{
    capacity::{self, Usable},
    d3::D3,
    error::{PlacementError, Unplaceable},
    even::Even,
    location::FailureDomain,
    random,
    rooms::Rooms,
    shape::{Grouping, Shape, domain_group_size, group_sizes},
    stand_in,
    survival::widest_level,
    topology::{NodeId, Topology},
    wide,
    within::Within,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Placement {
    /// The fewest failure domains for each stripe, with even load: D³ where it fits, the even rule elsewhere.
    D3,
    /// Smaller groups in more failure domains, where that repairs faster for no more traffic. With zones as
    /// the domain, also different racks in each.
    D3Wide,
    /// Any nodes that keep the stripe safe. The papers' baseline.
    Random,
}

impl Placement {
    pub const ALL: [Placement; 3] = [Self::D3, Self::D3Wide, Self::Random];
}

impl FromStr for Placement {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::ALL
            .into_iter()
            .find(|rule| text.eq_ignore_ascii_case(&rule.to_string()))
            .ok_or_else(|| {
                let names = Self::ALL.map(|rule| rule.to_string()).join(", ");
                format!("unknown placement {text:?}; use one of {names}")
            })
    }
}

impl fmt::Display for Placement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::D3 => "d3",
            Self::D3Wide => "d3-wide",
            Self::Random => "random",
        })
    }
}

enum Rule {
    D3(D3),
    Even(Box<Even>),
    /// One domain may hold `extra` chunks more than the others.
    Random {
        extra: usize,
    },
    /// For a code whose groups stay whole.
    RandomGroups(Within),
}

/// Deals stripes over one topology.
pub struct Placer {
    topology: Topology,
    shape: Shape,
    /// Of the groups that each lie in one failure domain, if the code has such.
    group_size: Option<usize>,
    /// The same nodes at the widest level that stripes survive. A stripe's groups are dealt to its places.
    widest: Topology,
    /// Of those places.
    rooms: Rooms,
    rule: Rule,
    /// How many of them a stripe lies in.
    groups: usize,
    /// The chunk that each of a rule's nodes is for.
    order: Vec<usize>,
}

impl Placer {
    /// It knows only counts, so it does not keep a code's groups whole. [`Placer::for_code`] does.
    pub fn new(topology: Topology, shape: Shape, placement: Placement) -> Result<Self, PlacementError> {
        shape.check()?;
        Self::build(topology, shape, None, placement)
    }

    /// For stripes that can lose `tolerate` failure domains at once.
    pub fn for_code(
        topology: Topology,
        code: &Code,
        tolerate: usize,
        placement: Placement,
    ) -> Result<Self, Unplaceable> {
        let level = topology.level();
        Shape::check_code(code, tolerate, level)?;
        let shape = Shape::of(code, tolerate);
        let group_size = domain_group_size(code);
        if let Some(size) = group_size {
            let groups = code.domain_groups().len();
            let found = Rooms::at(level, &topology, &shape, group_size).total() / size;
            if found < groups {
                return Err(Unplaceable::TooFewDomains {
                    groups,
                    size,
                    level,
                    found,
                });
            }
        }
        Ok(Self::build(topology, shape, group_size, placement)?)
    }

    fn build(
        topology: Topology,
        shape: Shape,
        group_size: Option<usize>,
        placement: Placement,
    ) -> Result<Self, PlacementError> {
        let level = widest_level(&topology, &shape, group_size);
        let widest = topology.at(level);
        let rooms = Rooms::at(level, &topology, &shape, group_size);
        let is_above_domain = level != topology.level();
        let shape_there = Shape {
            tolerate: if is_above_domain { 1 } else { shape.tolerate },
            ..shape.clone()
        };
        let mut grouping = fewest_groups(&widest, &shape_there, &rooms)?;

        let may_widen = placement == Placement::D3Wide && shape.tolerate == 1 && shape.local_groups == 0;
        let mut exact_sizes = group_size.is_some();
        if may_widen && let Some(sizes) = wide::better_sizes(&rooms, &shape, &grouping.sizes) {
            grouping.sizes = sizes;
            exact_sizes = true;
        }

        // D³ has its own order for a locally repairable code whose chunks each get a rack (4.4).
        let rack_for_each_chunk = shape.local_groups > 1 && grouping.sizes.len() == shape.chunks;
        let within = within(&topology, level, &shape, group_size, placement);
        let d3 = match within {
            Within::Spread => D3::new(&widest, &grouping, rack_for_each_chunk.then_some(&shape)),
            Within::Together { .. } | Within::OneRack => None,
        };

        let mut groups = grouping.sizes.len();
        let mut order = shape.order();
        let rule = match (placement, d3) {
            (Placement::Random, _) if group_size.is_some() => Rule::RandomGroups(within),
            (Placement::Random, _) => {
                groups = widest.domains().len();
                Rule::Random { extra: grouping.extra }
            }
            (_, Some(d3)) => {
                if rack_for_each_chunk {
                    order.sort_unstable();
                }
                Rule::D3(d3)
            }
            (_, None) => Rule::Even(Box::new(Even::new(
                &widest,
                grouping,
                exact_sizes,
                rooms.clone(),
                within,
            ))),
        };
        Ok(Self {
            topology,
            shape,
            group_size,
            widest,
            rooms,
            rule,
            groups,
            order,
        })
    }

    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    /// Where stripes survive a wider place than a failure domain, `stranded_in` is the first domain of such a place.
    pub fn usable(&self) -> Usable {
        let usable = capacity::usable(&self.widest, &self.shape, &self.rooms_to_fill(), self.groups, |node| {
            self.can_fill(node)
        });
        let first_node = self.widest.domain(usable.stranded_in).nodes[0];
        Usable {
            stranded_in: self.topology.domain_of(first_node),
            ..usable
        }
    }

    /// The bytes of objects that fit if stripes need survive no more than the failure domain, as they do once a zone
    /// is full.
    pub fn most_usable_bytes(&self) -> u64 {
        let Self { topology, shape, .. } = self;
        let rooms = Rooms::at(topology.level(), topology, shape, self.group_size);
        match rooms.fewest_for(shape.chunks) {
            Some(groups) if self.widest.level() != topology.level() => {
                capacity::usable(topology, shape, &rooms, groups, |_| true).bytes
            }
            _ => self.usable().bytes,
        }
    }

    /// With several lost domains tolerated, one of a stripe may hold a little more than the others. Here any may.
    fn rooms_to_fill(&self) -> Rooms {
        if self.shape.tolerate == 1 || self.widest.level() != self.topology.level() {
            return self.rooms.clone();
        }
        let limit = self.shape.per_domain().max(self.shape.chunks.div_ceil(self.groups));
        Rooms::up_to(&self.topology, limit)
    }

    fn can_fill(&self, node: NodeId) -> bool {
        let domain = self.topology.domain(self.topology.domain_of(node));
        self.group_size.is_none_or(|size| domain.nodes.len() >= size)
    }

    /// The rule in force: `d3`, `even` or `random`.
    pub fn rule(&self) -> &'static str {
        match self.rule {
            Rule::D3(_) => "d3",
            Rule::Even(_) => "even",
            Rule::Random { .. } | Rule::RandomGroups(_) => "random",
        }
    }

    /// The node of each chunk of the stripe with this number. Asking in rising order is fastest.
    pub fn place(&mut self, ordinal: u64) -> Vec<NodeId> {
        let Self { widest, shape, .. } = self;
        let dealt = match &mut self.rule {
            Rule::D3(d3) => d3.place(ordinal),
            Rule::Even(even) => even.place(widest, shape, ordinal),
            Rule::Random { extra } => random::place(&self.topology, shape, widest.level(), *extra, ordinal),
            Rule::RandomGroups(within) => random::place_groups(widest, &self.rooms, self.groups, *within, ordinal),
        };
        let mut placed = dealt.clone();
        for (&index, node) in self.order.iter().zip(dealt) {
            placed[index] = node;
        }
        placed
    }

    /// `home`, which [`Placer::place`] gave, with stand-ins for the nodes that are not `live`.
    pub fn stand_in(
        &self,
        home: &[NodeId],
        ordinal: u64,
        live: impl Fn(NodeId) -> bool,
    ) -> Result<Vec<NodeId>, PlacementError> {
        stand_in::choose(&self.topology, &self.shape, self.widest.level(), home, ordinal, live)
    }
}

/// How a group lies in its place at `level`.
fn within(
    topology: &Topology,
    level: FailureDomain,
    shape: &Shape,
    group_size: Option<usize>,
    placement: Placement,
) -> Within {
    let has_choice_of_racks = level == FailureDomain::Zone && topology.has_racks();
    match topology.level() {
        _ if !has_choice_of_racks => Within::Spread,
        FailureDomain::Rack if group_size.is_some() => Within::OneRack,
        FailureDomain::Rack => Within::Together {
            per_rack: shape.per_domain(),
        },
        FailureDomain::Zone if placement == Placement::D3Wide => Within::Spread,
        FailureDomain::Zone | FailureDomain::Node => Within::Together { per_rack: shape.chunks },
    }
}

/// Groups for as few of the topology's domains as the stripe fits in.
fn fewest_groups(topology: &Topology, shape: &Shape, rooms: &Rooms) -> Result<Grouping, PlacementError> {
    let plain = rooms.fewest_for(shape.chunks);

    // CAR's theorem 2: what does not divide among the domains that may be lost can go to one of them.
    let extra = shape.tolerance.checked_rem(shape.tolerate).unwrap_or(0);
    let largest_group = shape.per_domain() + extra;
    let fits_anywhere = topology
        .domains()
        .iter()
        .all(|domain| domain.nodes.len() >= largest_group);
    if let Some(count) = rooms.fewest_for(shape.chunks - extra)
        && fits_anywhere
        && plain != Some(count)
    {
        return Ok(Grouping {
            sizes: group_sizes(shape.chunks - extra, count),
            extra,
        });
    }

    let count = plain.ok_or(PlacementError::TooSmall {
        chunks: shape.chunks,
        per_domain: shape.per_domain(),
        level: topology.level(),
        nodes: topology.nodes().len(),
        domains: topology.domains().len(),
        room: rooms.total(),
    })?;
    Ok(Grouping {
        sizes: group_sizes(shape.chunks, count),
        extra: 0,
    })
}
