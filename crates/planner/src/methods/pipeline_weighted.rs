//! `pipeline-weighted`: the weighted path selection in section 4.3 (algorithm 2) of Li and others, *Repair Pipelining
//! for Erasure-Coded Storage*.
//!
//! A chain runs at the pace of its slowest link, so this searches for the chain whose slowest link is fastest. Where
//! the links' speeds are not known, it is the same as `pipeline`.

use reweave_codes::ChunkSet;
use reweave_placement::NodeId;

use crate::{chain, method::Work, plan::Plan, site::Site, speeds::Speeds, stripe::Damaged};

/// Paths that the search may extend for one stripe, after which it keeps its best.
const MAX_EXTENSIONS: usize = 200_000;

pub(super) fn plan(site: &Site, work: &[Work]) -> Vec<Plan> {
    chain::plan(site, work, |stripe, root, path| match &site.speeds {
        Some(speeds) => vec![fastest_path(speeds, stripe, root, path)],
        None => vec![path],
    })
}

/// Algorithm 2. It starts from the path `known`, and drops any path with a link that is no faster than the best
/// path's slowest.
fn fastest_path(speeds: &Speeds, stripe: &Damaged, root: NodeId, known: Vec<usize>) -> Vec<usize> {
    // Only in an MDS code can any helper stand in for another.
    let helpers = if stripe.code.is_mds() {
        stripe.readable
    } else {
        known.iter().copied().collect()
    };
    let mut search = PathSearch {
        speeds,
        nodes: &stripe.nodes,
        best_speed: slowest_link(speeds, &stripe.nodes, root, &known),
        best: known,
        budget: MAX_EXTENSIONS,
    };
    search.extend(&mut Vec::new(), root, helpers, f64::INFINITY);
    search.best
}

fn slowest_link(speeds: &Speeds, nodes: &[NodeId], root: NodeId, path: &[usize]) -> f64 {
    let mut slowest = f64::INFINITY;
    let mut to = root;
    for &index in path {
        slowest = slowest.min(speeds.between(nodes[index], to));
        to = nodes[index];
    }
    slowest
}

struct PathSearch<'a> {
    speeds: &'a Speeds,
    nodes: &'a [NodeId],
    best: Vec<usize>,
    /// The speed of the slowest link of `best`.
    best_speed: f64,
    budget: usize,
}

/// A helper that could come next in a path, and the speed of its link.
struct Candidate {
    index: usize,
    speed: f64,
}

impl PathSearch<'_> {
    /// Tries each `unused` helper as the sender to `to`, the far end of `path`, whose slowest link has `path_speed`.
    fn extend(&mut self, path: &mut Vec<usize>, to: NodeId, unused: ChunkSet, path_speed: f64) {
        if path.len() == self.best.len() {
            self.best.clone_from(path);
            self.best_speed = path_speed;
            return;
        }

        let candidate = |index: usize| Candidate {
            index,
            speed: self.speeds.between(self.nodes[index], to),
        };
        let mut candidates: Vec<Candidate> = unused.iter().map(candidate).collect();
        candidates.sort_by(|a, b| b.speed.total_cmp(&a.speed));

        for Candidate { index, speed } in candidates {
            let speed = speed.min(path_speed);
            if speed <= self.best_speed || self.budget == 0 {
                return;
            }
            self.budget -= 1;
            path.push(index);
            self.extend(path, self.nodes[index], unused - ChunkSet::of(index), speed);
            path.pop();
        }
    }
}
