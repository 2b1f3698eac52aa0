use std::{fmt, str::FromStr};

use rand::{SeedableRng, rngs::ChaCha8Rng};
use reweave_codes::ChunkSet;
use serde::{Deserialize, Serialize};

use crate::{Damaged, Plan, Site, auto, baseline, d3, pipeline};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Method {
    #[default]
    Auto,
    Clustersr,
    D3,
    Car,
    Pipeline,
    PipelineCyclic,
    PipelineWeighted,
    Ppr,
    /// ClusterSR's baseline: random helpers and target, with a sum in each rack.
    Random,
    Conventional,
}

impl Method {
    pub const ALL: [Method; 10] = [
        Self::Auto,
        Self::Clustersr,
        Self::D3,
        Self::Car,
        Self::Pipeline,
        Self::PipelineCyclic,
        Self::PipelineWeighted,
        Self::Ppr,
        Self::Random,
        Self::Conventional,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Clustersr => "clustersr",
            Self::D3 => "d3",
            Self::Car => "car",
            Self::Pipeline => "pipeline",
            Self::PipelineCyclic => "pipeline-cyclic",
            Self::PipelineWeighted => "pipeline-weighted",
            Self::Ppr => "ppr",
            Self::Random => "random",
            Self::Conventional => "conventional",
        }
    }
}

impl FromStr for Method {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::ALL
            .into_iter()
            .find(|method| text.eq_ignore_ascii_case(method.name()))
            .ok_or_else(|| {
                format!(
                    "unknown method {text:?}; use one of {}",
                    Self::ALL.map(Self::name).join(", ")
                )
            })
    }
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// A method cannot be used for this code or layout.
#[derive(Clone, Debug, thiserror::Error, PartialEq, Eq)]
#[error("method {method} {reason}")]
pub struct Unsuited {
    pub method: Method,
    pub reason: String,
}

/// Why a chunk has no plan.
#[derive(Clone, Copy, Debug, thiserror::Error, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stuck {
    #[error("too few of its chunks are left to rebuild it; bring back a node that held one")]
    PastRepair,
    #[error(
        "no node can take a chunk without weakening it against the loss of a failure domain; add or replace a node"
    )]
    NoRoom,
}

#[derive(Clone, Debug, Default)]
pub struct Planned {
    /// Stripes with the least redundancy come first.
    pub plans: Vec<Plan>,
    /// Each stripe's position, its chunks that have no plan, and why.
    pub stuck: Vec<(usize, ChunkSet, Stuck)>,
}

/// A stripe, its position among those given, and the chunks of it that can be rebuilt.
#[derive(Clone, Copy)]
pub(crate) struct Work<'a> {
    pub(crate) at: usize,
    pub(crate) stripe: &'a Damaged,
    pub(crate) want: ChunkSet,
}

/// Plans the repair of `stripes`. The same arguments give the same plans.
pub fn plan(method: Method, site: &Site, stripes: &[Damaged], seed: u64) -> Result<Planned, Unsuited> {
    let mut stuck = Vec::new();
    let mut work = Vec::new();
    for (at, stripe) in stripes.iter().enumerate() {
        let possible = |&index: &usize| stripe.code.can_rebuild(stripe.readable, ChunkSet::of(index));
        let want: ChunkSet = stripe.rebuild.iter().filter(possible).collect();
        if want != stripe.rebuild {
            stuck.push((at, stripe.rebuild - want, Stuck::PastRepair));
        }
        if !want.is_empty() {
            work.push(Work { at, stripe, want });
        }
    }
    let rng = &mut ChaCha8Rng::seed_from_u64(seed);
    let mut plans = match method {
        Method::Auto => auto::plan(site, &work, rng),
        Method::Clustersr => auto::clustersr::plan(site, &work, rng),
        Method::D3 => d3::plan(site, &work).map_err(|reason| Unsuited { method, reason })?,
        Method::Car => auto::car::plan(site, &work, rng),
        Method::Pipeline | Method::PipelineCyclic | Method::PipelineWeighted => pipeline::plan(method, site, &work),
        Method::Ppr => baseline::ppr(site, &work, rng),
        Method::Random => baseline::random(site, &work, rng),
        Method::Conventional => baseline::conventional(site, &work, rng),
    };
    let mut planned = vec![ChunkSet::EMPTY; stripes.len()];
    plans.iter().for_each(|plan| {
        plan.stores
            .iter()
            .for_each(|&(index, _)| planned[plan.stripe].insert(index))
    });
    let left = work
        .iter()
        .map(|work| (work.at, work.want - planned[work.at], Stuck::NoRoom));
    stuck.extend(left.filter(|(_, chunks, _)| !chunks.is_empty()));
    plans.sort_by_key(|plan| {
        stripes[plan.stripe].readable.len() as isize - stripes[plan.stripe].code.data_chunks() as isize
    });
    Ok(Planned { plans, stuck })
}
