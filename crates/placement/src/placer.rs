use std::{fmt, str::FromStr};

use rand::{SeedableRng, rngs::ChaCha8Rng, seq::SliceRandom};
use serde::{Deserialize, Serialize};

use crate::{
    Domain, FailureDomain, NodeId, Topology, Usable, capacity,
    d3::{D3, group_sizes},
    even::Even,
    stand_in, wide,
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
                format!(
                    "unknown placement {text:?}; use one of {}",
                    Self::ALL.map(|rule| rule.to_string()).join(", ")
                )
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

/// What placement needs to know of a code.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shape {
    pub chunks: usize,
    pub data: usize,
    /// Any this many chunks may be lost.
    pub tolerance: usize,
    /// This many failure domains may be lost at once.
    pub tolerate: usize,
    /// How many groups of data chunks have a local parity chunk, or 0.
    pub local_groups: usize,
}

impl Shape {
    /// The most chunks of a stripe that one failure domain may hold.
    pub fn per_domain(&self) -> usize {
        self.tolerance.checked_div(self.tolerate).unwrap_or(0)
    }

    /// Whether any topology could hold such a stripe.
    pub fn check(&self) -> Result<(), PlacementError> {
        if self.per_domain() == 0 {
            Err(PlacementError::Tolerate {
                tolerance: self.tolerance,
                tolerate: self.tolerate,
            })
        } else {
            Ok(())
        }
    }

    /// Each chunk's index, in the order in which they are put into groups: a local group is followed by its parity.
    fn order(&self) -> Vec<usize> {
        let size = self.data / self.local_groups.max(1);
        let local =
            (0..self.local_groups).flat_map(|group| (group * size..(group + 1) * size).chain([self.data + group]));
        local.chain((size + 1) * self.local_groups..self.chunks).collect()
    }

    pub(crate) fn room(&self, domain: &Domain) -> usize {
        self.per_domain().min(domain.nodes.len())
    }
}

#[derive(Clone, Debug, thiserror::Error, PartialEq, Eq)]
pub enum PlacementError {
    #[error(
        "the code survives {tolerance} lost chunks, so it cannot tolerate {tolerate} lost failure domains; \
         tolerate between 1 and {tolerance}, or choose a code with more parity"
    )]
    Tolerate { tolerance: usize, tolerate: usize },
    #[error(
        "a stripe has {chunks} chunks, with at most {per_domain} in a {level} and one on a node, but the {nodes} nodes \
         in {domains} {level}s have room for {room}; add {level}s or nodes, or choose a narrower code"
    )]
    TooSmall {
        chunks: usize,
        per_domain: usize,
        level: FailureDomain,
        nodes: usize,
        domains: usize,
        room: usize,
    },
    #[error("only {live} nodes can take writes, too few for a stripe to survive the loss of one more")]
    TooFewLive { live: usize },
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
    order: Vec<usize>,
}

impl Placer {
    pub fn new(topology: Topology, shape: Shape, placement: Placement) -> Result<Self, PlacementError> {
        // CAR's theorem 2: what does not divide among the domains that may be lost can go to one of them.
        let spare = shape.tolerance.checked_rem(shape.tolerate).unwrap_or(0);
        let roomy = topology
            .domains()
            .iter()
            .all(|domain| domain.nodes.len() >= shape.per_domain() + spare);
        let lean = fewest_domains(
            &topology,
            &Shape {
                chunks: shape.chunks - spare,
                ..shape.clone()
            },
        );
        let (mut count, extra) = match (fewest_domains(&topology, &shape), lean) {
            (plain, Ok(lean)) if roomy && plain != Ok(lean) => (lean, spare),
            (plain, _) => (plain?, 0),
        };
        // D³ gives each chunk of a locally repairable code its own rack, where there are enough (4.4).
        let apart = shape.local_groups > 1 && topology.domains().len() > shape.chunks;
        let extra = if apart { 0 } else { extra };
        count = if apart { shape.chunks } else { count };
        let groups = group_sizes(shape.chunks - extra, count);
        let widens = placement == Placement::D3Wide && shape.tolerate == 1 && shape.local_groups == 0;
        let wider = widens.then(|| wide::groups(&topology, &shape, &groups)).flatten();
        let (exact, groups) = (wider.is_some(), wider.unwrap_or(groups));
        let count = if placement == Placement::Random {
            topology.domains().len()
        } else {
            groups.len()
        };
        let rule = match placement {
            Placement::Random => Rule::Random { extra },
            Placement::D3 | Placement::D3Wide => match D3::new(&topology, &groups, extra, apart.then_some(&shape)) {
                Some(d3) => Rule::D3(d3),
                None => Rule::Even(Box::new(Even::new(&topology, groups, extra, exact))),
            },
        };
        let order = if apart {
            (0..shape.chunks).collect()
        } else {
            shape.order()
        };
        Ok(Self {
            topology,
            shape,
            rule,
            groups: count,
            order,
        })
    }

    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    pub fn usable(&self) -> Usable {
        // One domain of a stripe may hold a little more than the others, and here any may.
        let tolerance = self.shape.per_domain().max(self.shape.chunks.div_ceil(self.groups));
        capacity::usable(
            &self.topology,
            &Shape {
                tolerance,
                tolerate: 1,
                ..self.shape.clone()
            },
            self.groups,
        )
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
            &mut Rule::Random { extra } => self.place_at_random(ordinal, extra),
        };
        let mut placed = dealt.clone();
        self.order
            .iter()
            .zip(dealt)
            .for_each(|(&index, node)| placed[index] = node);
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

    fn place_at_random(&self, ordinal: u64, extra: usize) -> Vec<NodeId> {
        let mut nodes: Vec<NodeId> = self.topology.nodes().collect();
        nodes.shuffle(&mut ChaCha8Rng::seed_from_u64(ordinal));
        let mut held = vec![0; self.topology.domains().len()];
        let favoured = self.topology.domain_of(nodes[0]);
        let fits = |&node: &NodeId| {
            let domain = self.topology.domain_of(node);
            held[domain.0] += 1;
            held[domain.0] <= self.shape.per_domain() + if domain == favoured { extra } else { 0 }
        };
        nodes.into_iter().filter(fits).take(self.shape.chunks).collect()
    }
}

fn fewest_domains(topology: &Topology, shape: &Shape) -> Result<usize, PlacementError> {
    shape.check()?;
    let mut rooms: Vec<usize> = topology.domains().iter().map(|domain| shape.room(domain)).collect();
    rooms.sort_unstable_by(|a, b| b.cmp(a));
    (1..=rooms.len())
        .find(|&count| rooms[..count].iter().sum::<usize>() >= shape.chunks)
        .ok_or(PlacementError::TooSmall {
            chunks: shape.chunks,
            per_domain: shape.per_domain(),
            level: topology.level(),
            nodes: topology.nodes().len(),
            domains: rooms.len(),
            room: rooms.iter().sum(),
        })
}
