//! Chooses the rule for a topology and a code, and deals stripes by it.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{
    capacity::{self, Usable},
    d3::D3,
    error::PlacementError,
    even::Even,
    random,
    shape::{Grouping, Shape, group_sizes},
    stand_in,
    topology::{NodeId, Topology},
    wide,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Placement {
    /// The fewest failure domains for each stripe, with even load: D³ where it fits, the even rule elsewhere.
    D3,
    /// Smaller groups in more failure domains, where that repairs faster for no more traffic.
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
}

/// Deals stripes over one topology.
pub struct Placer {
    topology: Topology,
    shape: Shape,
    rule: Rule,
    /// How many failure domains a stripe lies in.
    groups: usize,
    /// The chunk that each of a rule's nodes is for.
    order: Vec<usize>,
}

impl Placer {
    pub fn new(topology: Topology, shape: Shape, placement: Placement) -> Result<Self, PlacementError> {
        let mut grouping = fewest_groups(&topology, &shape)?;
        let mut order = shape.order();

        // D³ gives each chunk of a locally repairable code its own rack, where there are enough (4.4).
        let rack_for_each_chunk = shape.local_groups > 1 && topology.domains().len() > shape.chunks;
        if rack_for_each_chunk {
            grouping = Grouping {
                sizes: vec![1; shape.chunks],
                extra: 0,
            };
            order = (0..shape.chunks).collect();
        }

        let may_widen = placement == Placement::D3Wide && shape.tolerate == 1 && shape.local_groups == 0;
        let mut exact_sizes = false;
        if may_widen && let Some(sizes) = wide::better_sizes(&topology, &shape, &grouping.sizes) {
            grouping.sizes = sizes;
            exact_sizes = true;
        }

        let groups = match placement {
            Placement::Random => topology.domains().len(),
            Placement::D3 | Placement::D3Wide => grouping.sizes.len(),
        };
        let rule = match placement {
            Placement::Random => Rule::Random { extra: grouping.extra },
            Placement::D3 | Placement::D3Wide => {
                match D3::new(&topology, &grouping, rack_for_each_chunk.then_some(&shape)) {
                    Some(d3) => Rule::D3(d3),
                    None => Rule::Even(Box::new(Even::new(&topology, grouping, exact_sizes))),
                }
            }
        };
        Ok(Self {
            topology,
            shape,
            rule,
            groups,
            order,
        })
    }

    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    pub fn usable(&self) -> Usable {
        // One domain of a stripe may hold a little more than the others, and here any may.
        let tolerance = self.shape.per_domain().max(self.shape.chunks.div_ceil(self.groups));
        let shape = Shape {
            tolerance,
            tolerate: 1,
            ..self.shape.clone()
        };
        capacity::usable(&self.topology, &shape, self.groups)
    }

    /// The rule in force: `d3`, `even` or `random`.
    pub fn rule(&self) -> &'static str {
        match self.rule {
            Rule::D3(_) => "d3",
            Rule::Even(_) => "even",
            Rule::Random { .. } => "random",
        }
    }

    /// The node of each chunk of the stripe with this number. Asking in rising order is fastest.
    pub fn place(&mut self, ordinal: u64) -> Vec<NodeId> {
        let dealt = match &mut self.rule {
            Rule::D3(d3) => d3.place(ordinal),
            Rule::Even(even) => even.place(&self.topology, &self.shape, ordinal),
            Rule::Random { extra } => random::place(&self.topology, &self.shape, *extra, ordinal),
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
        stand_in::choose(&self.topology, &self.shape, home, ordinal, live)
    }
}

/// Groups for as few failure domains as the stripe fits in.
fn fewest_groups(topology: &Topology, shape: &Shape) -> Result<Grouping, PlacementError> {
    let plain = shape.fewest_domains(topology);

    // CAR's theorem 2: what does not divide among the domains that may be lost can go to one of them.
    let extra = shape.tolerance.checked_rem(shape.tolerate).unwrap_or(0);
    let largest_group = shape.per_domain() + extra;
    let fits_anywhere = topology
        .domains()
        .iter()
        .all(|domain| domain.nodes.len() >= largest_group);
    if let Ok(count) = shape.without(extra).fewest_domains(topology)
        && fits_anywhere
        && plain != Ok(count)
    {
        return Ok(Grouping {
            sizes: group_sizes(shape.chunks - extra, count),
            extra,
        });
    }

    Ok(Grouping {
        sizes: group_sizes(shape.chunks, plain?),
        extra: 0,
    })
}
