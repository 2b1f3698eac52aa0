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

use itertools::Itertools;
use rand::{SeedableRng, rngs::ChaCha8Rng};
use reweave_codes::ChunkSet;

use crate::{
    method::{FallenBack, Method, Planned, Stuck, Unsuited, Work},
    plan::Plan,
    site::Site,
    stripe::Damaged,
};

/// Plans the repair of `stripes`. The same arguments give the same plans.
pub fn plan(method: Method, site: &Site, stripes: &[Damaged], seed: u64) -> Result<Planned, Unsuited> {
    let work = work_of(stripes);
    let plans = dispatch(method, site, &work, seed)?;
    Ok(conclude(stripes, plans))
}

/// The same, but `auto` takes the stripes for which `method` has no plan.
pub fn plan_or_fall_back(method: Method, site: &Site, stripes: &[Damaged], seed: u64) -> (Planned, FallenBack) {
    let mut work = work_of(stripes);
    let suits = |work: &&Work| method != Method::D3 || d3::check(site, work).is_ok();
    let suited: Vec<Work> = work.iter().filter(suits).copied().collect();
    let mut plans = dispatch(method, site, &suited, seed).unwrap_or_default();

    let mut fallen_back = FallenBack::default();
    if method != Method::Auto {
        let planned = planned_chunks(stripes, &plans);
        work.retain(|work| planned[work.at].is_empty());
        let by_auto = auto::plan(site, &work, &mut ChaCha8Rng::seed_from_u64(seed));
        fallen_back.stripes = by_auto.iter().map(|plan| plan.stripe).dedup().collect();
        plans.extend(by_auto);
    }
    (conclude(stripes, plans), fallen_back)
}

fn work_of(stripes: &[Damaged]) -> Vec<Work<'_>> {
    let all = stripes.iter().enumerate().map(|(at, stripe)| Work {
        at,
        stripe,
        want: rebuildable(stripe),
    });
    all.filter(|work| !work.want.is_empty()).collect()
}

/// For each stripe.
fn planned_chunks(stripes: &[Damaged], plans: &[Plan]) -> Vec<ChunkSet> {
    let mut planned = vec![ChunkSet::EMPTY; stripes.len()];
    for plan in plans {
        for &(index, _) in &plan.stores {
            planned[plan.stripe].insert(index);
        }
    }
    planned
}

/// Puts the plans in order, and says why any chunk has none.
fn conclude(stripes: &[Damaged], mut plans: Vec<Plan>) -> Planned {
    let mut past_repair = Vec::new();
    let mut no_room = Vec::new();
    for (at, planned) in planned_chunks(stripes, &plans).into_iter().enumerate() {
        let unplanned = stripes[at].rebuild - planned;
        if !unplanned.is_empty() {
            let possible = rebuildable(&stripes[at]);
            past_repair.push((at, unplanned - possible, Stuck::PastRepair));
            no_room.push((at, unplanned & possible, Stuck::NoRoom));
        }
    }
    let mut stuck = [past_repair, no_room].concat();
    stuck.retain(|(_, chunks, _)| !chunks.is_empty());

    plans.sort_by_key(|plan| redundancy(&stripes[plan.stripe]));
    Planned { plans, stuck }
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
