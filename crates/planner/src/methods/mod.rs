//! One file for each [`Method`], under the name that users give it, and the dispatch to them.
//!
//! A method is given the chunks that can be rebuilt, and returns a plan for each that it finds room for. No method
//! imports another.

mod auto;
mod car;
mod clustersr;
mod conventional;
mod d3;
mod pipeline;
mod pipeline_cyclic;
mod pipeline_weighted;
mod ppr;
mod random;

use rand::{SeedableRng, rngs::ChaCha8Rng};
use reweave_codes::ChunkSet;

use crate::{
    method::{Method, Planned, Stuck, Unsuited, Work},
    plan::Plan,
    site::Site,
    stripe::Damaged,
};

/// Plans the repair of `stripes`. The same arguments give the same plans.
pub fn plan(method: Method, site: &Site, stripes: &[Damaged], seed: u64) -> Result<Planned, Unsuited> {
    let mut stuck = Vec::new();
    let mut work = Vec::new();
    for (at, stripe) in stripes.iter().enumerate() {
        let want = rebuildable(stripe);
        if want != stripe.rebuild {
            stuck.push((at, stripe.rebuild - want, Stuck::PastRepair));
        }
        if !want.is_empty() {
            work.push(Work { at, stripe, want });
        }
    }

    let mut plans = dispatch(method, site, &work, seed)?;

    let mut planned = vec![ChunkSet::EMPTY; stripes.len()];
    for plan in &plans {
        for &(index, _) in &plan.stores {
            planned[plan.stripe].insert(index);
        }
    }
    for work in &work {
        let unplanned = work.want - planned[work.at];
        if !unplanned.is_empty() {
            stuck.push((work.at, unplanned, Stuck::NoRoom));
        }
    }

    plans.sort_by_key(|plan| redundancy(&stripes[plan.stripe]));
    Ok(Planned { plans, stuck })
}

fn dispatch(method: Method, site: &Site, work: &[Work], seed: u64) -> Result<Vec<Plan>, Unsuited> {
    let rng = &mut ChaCha8Rng::seed_from_u64(seed);
    Ok(match method {
        Method::Auto => auto::plan(site, work, rng),
        Method::Clustersr => clustersr::plan(site, work, rng),
        Method::D3 => d3::plan(site, work)?,
        Method::Car => car::plan(site, work, rng),
        Method::Pipeline => pipeline::plan(site, work),
        Method::PipelineCyclic => pipeline_cyclic::plan(site, work),
        Method::PipelineWeighted => pipeline_weighted::plan(site, work),
        Method::Ppr => ppr::plan(site, work, rng),
        Method::Random => random::plan(site, work, rng),
        Method::Conventional => conventional::plan(site, work, rng),
    })
}

/// Those of the chunks to rebuild that the readable ones determine.
fn rebuildable(stripe: &Damaged) -> ChunkSet {
    let possible = |&index: &usize| stripe.code.can_rebuild(stripe.readable, ChunkSet::of(index));
    stripe.rebuild.iter().filter(possible).collect()
}

/// The readable chunks beyond as many as the stripe has data chunks.
fn redundancy(stripe: &Damaged) -> isize {
    stripe.readable.len() as isize - stripe.code.data_chunks() as isize
}
