//! Repair pipelining (Li, Yang, Li, Li, Lee, Huang and Hu): helpers form a chain, so no link carries more than the
//! chunks being rebuilt. All of a stripe's lost chunks travel it together (4.4).

use reweave_codes::ChunkSet;
use reweave_placement::NodeId;

use crate::{Damaged, Method, Plan, Site, Speeds, method::Work, plan::Hop, stripe::Room};

/// Paths that the weighted search may extend for one stripe, after which it keeps its best.
const MAX_EXTENSIONS: usize = 200_000;

pub(crate) fn plan(method: Method, site: &Site, work: &[Work]) -> Vec<Plan> {
    // When each node last helped, and last stored, counted in plans.
    let never = vec![0; site.topology.nodes().len()];
    let (mut helped, mut stored, mut plans) = (never.clone(), never, Vec::new());
    for (&Work { at, stripe, want }, now) in work.iter().zip(1..) {
        let (mut room, mut stores) = (Room::new(site, stripe), Vec::new());
        for index in want.iter() {
            if let Some(target) = room.targets(index).into_iter().min_by_key(|node| stored[node.0]) {
                room.take(index, target);
                stores.push((index, target));
                stored[target.0] = now;
            }
        }
        let Some(&(_, root)) = stores.first() else { continue };
        let mut path = rack_aware(site, stripe, want, root, &helped);
        if let (Method::PipelineWeighted, Some(speeds)) = (method, &site.speeds) {
            path = widest(speeds, stripe, root, path);
        }
        path.iter().for_each(|&index| helped[stripe.nodes[index].0] = now);
        // Each rotation ends at another helper, so the root reads from k - 1 of them at once (4.1).
        let rotations = if method == Method::PipelineCyclic {
            path.len().max(2) - 1
        } else {
            1
        };
        let lanes = (0..rotations)
            .map(|turn| chain(&stripe.nodes, &[&path[turn..], &path[..turn]].concat()))
            .collect();
        plans.push(Plan {
            stripe: at,
            stores,
            lanes,
            only: None,
        });
    }
    plans
}

/// `path` starts with the helper next to the root.
fn chain(nodes: &[NodeId], path: &[usize]) -> Hop {
    let inputs = path.iter().rev().fold(Vec::new(), |inputs, &index| {
        vec![(
            nodes[index],
            Hop {
                inputs,
                ..Hop::leaf(index)
            },
        )]
    });
    Hop {
        chunks: ChunkSet::EMPTY,
        inputs,
    }
}

/// Algorithm 1: the root's rack and then the fullest others, each entered and left once. Where that leaves a choice,
/// the helpers that have rested longest are taken (3.3).
fn rack_aware(site: &Site, stripe: &Damaged, want: ChunkSet, root: NodeId, helped: &[usize]) -> Vec<usize> {
    let last = |index: usize| helped[stripe.nodes[index].0];
    let mut groups = stripe.groups(site.topology);
    groups.sort_by_key(|group| {
        (
            group.domain != site.topology.domain_of(root),
            usize::MAX - group.chunks.len(),
            group.chunks.iter().map(last).max(),
        )
    });
    let rested = |chunks: ChunkSet| itertools::Itertools::sorted_by_key(chunks.iter(), |&index| last(index));
    let order: Vec<usize> = groups.iter().flat_map(|group| rested(group.chunks)).collect();
    let helpers = stripe.needed(order.iter().copied(), want).unwrap_or_default();
    order.into_iter().filter(|&index| helpers.contains(index)).collect()
}

/// Algorithm 2: the path whose slowest link is fastest. It starts from `known`, and drops any path with a link that
/// is no faster than the best path's slowest.
fn widest(speeds: &Speeds, stripe: &Damaged, root: NodeId, known: Vec<usize>) -> Vec<usize> {
    let hops = known.iter().scan(root, |to, &index| {
        Some(speeds.between(stripe.nodes[index], std::mem::replace(to, stripe.nodes[index])))
    });
    // Only in an MDS code can any helper stand in for another.
    let helpers = if stripe.code.is_mds() {
        stripe.readable
    } else {
        known.iter().copied().collect()
    };
    let mut search = Widest {
        speeds,
        nodes: &stripe.nodes,
        width: hops.fold(f64::INFINITY, f64::min),
        best: known,
        budget: MAX_EXTENSIONS,
    };
    search.extend(&mut Vec::new(), root, helpers, f64::INFINITY);
    search.best
}

struct Widest<'a> {
    speeds: &'a Speeds,
    nodes: &'a [NodeId],
    best: Vec<usize>,
    width: f64,
    budget: usize,
}

impl Widest<'_> {
    fn extend(&mut self, path: &mut Vec<usize>, to: NodeId, unused: ChunkSet, width: f64) {
        if path.len() == self.best.len() {
            (self.best, self.width) = (path.clone(), width);
            return;
        }
        let mut links: Vec<(f64, usize)> = unused
            .iter()
            .map(|index| (self.speeds.between(self.nodes[index], to), index))
            .collect();
        links.sort_by(|a, b| b.0.total_cmp(&a.0));
        for (speed, index) in links {
            if speed.min(width) <= self.width || self.budget == 0 {
                return;
            }
            self.budget -= 1;
            path.push(index);
            self.extend(path, self.nodes[index], unused - ChunkSet::of(index), speed.min(width));
            path.pop();
        }
    }
}
