//! Finds a job's work, chooses for each chunk whether it is patched, rebuilt or copied, and has it planned.

use std::collections::BTreeSet;

use reweave_placement::NodeId;
use reweave_planner::{Damaged, Method, Plan, Planned, Site, Stuck, plan_moves, plan_or_fall_back};
use reweave_volume::Purpose;

use super::{
    goal::{Goal, Wanted},
    history::History,
    level::{Loads, Move},
    links::Links,
    patch::{PatchPlan, plan_patches},
    site::site,
    speeds::LinkSpeeds,
    steps::Steps,
};
use crate::{
    job::{
        context::JobContext,
        model::{JobKind, JobSpec},
    },
    state::{CachedStripe, Health, Kind, chunk_bytes},
};

/// Stripes that are planned together.
pub(super) const BATCH: usize = 5000;
/// `auto` measures the links only for a repair so large that doing so adds next to nothing.
const WORTH_MEASURING: u64 = 16 << 30;

/// A plan, with its stripe as it was then.
pub(super) struct StripePlan {
    pub(super) stripe: CachedStripe,
    pub(super) plan: Plan,
    pub(super) steps: Steps,
    /// The job's method had no plan for the stripe.
    pub(super) is_by_auto: bool,
}

impl StripePlan {
    /// For all of the chunks' blocks. `None` if the plan's tree cannot give them.
    pub(super) fn whole(stripe: CachedStripe, plan: Plan) -> Option<Self> {
        let steps = Steps::Whole(plan.weave(&stripe.code)?);
        Some(Self {
            stripe,
            plan,
            steps,
            is_by_auto: false,
        })
    }

    /// Whether it leaves the stripe less safe than it should be.
    fn misplaces(&self, health: &Health) -> bool {
        let mut view = health.view(&self.stripe);
        for &(index, node) in &self.plan.stores {
            view.nodes[index] = node;
            view.readable.insert(index);
        }
        !health.misplaced_in(&view).is_empty()
    }
}

/// A stripe with chunks that have no plan.
pub(super) struct Unplanned {
    pub(super) stripe: CachedStripe,
    pub(super) why: Stuck,
}

#[derive(Default)]
pub(super) struct Plans {
    pub(super) plans: Vec<StripePlan>,
    pub(super) unplanned: Vec<Unplanned>,
}

impl Plans {
    /// `planned` and `by_auto` know the stripes by their positions in `stripes`.
    fn add(&mut self, stripes: &[&CachedStripe], planned: Planned, by_auto: &[usize]) {
        for plan in planned.plans {
            let is_by_auto = by_auto.binary_search(&plan.stripe).is_ok();
            let whole = StripePlan::whole(stripes[plan.stripe].clone(), plan);
            self.plans.extend(whole.map(|whole| StripePlan { is_by_auto, ..whole }));
        }
        for (position, _chunks, why) in planned.stuck {
            let stripe = stripes[position].clone();
            self.unplanned.push(Unplanned { stripe, why });
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum SlowTargets {
    Avoid,
    Use,
}

/// Stripes for one call of the planner, and how it sees each.
#[derive(Default)]
struct Group<'a> {
    stripes: Vec<&'a CachedStripe>,
    views: Vec<Damaged>,
}

pub(super) struct Planner<'a> {
    context: &'a JobContext,
    spec: &'a JobSpec,
    pub(super) history: History,
    links: Option<Links>,
}

impl<'a> Planner<'a> {
    pub(super) fn new(context: &'a JobContext, spec: &'a JobSpec) -> Self {
        Self {
            context,
            spec,
            history: History::default(),
            links: None,
        }
    }

    /// Every stripe with chunks that the job wants, those with the least redundancy first.
    pub(super) fn survey(&self, health: &Health) -> Vec<Wanted> {
        let mut goal = Goal::new(self.spec, health, self.context.policy.get());
        let mut work = Vec::new();
        for stripe in candidates(self.context, health, self.spec) {
            let has_failed = self.history.last_fault(stripe.key).is_some();
            let chunks = goal.wanted(&stripe, has_failed);
            if !chunks.is_empty() {
                work.push(Wanted { stripe, chunks });
            }
        }
        work.sort_by_cached_key(|wanted| health.spare(&wanted.stripe));
        work
    }

    /// Once for each job. `bytes` is how much it has to rebuild, and `speeds` start from what is measured.
    pub(super) async fn measure_links_if_worthwhile(&mut self, bytes: u64, speeds: &mut LinkSpeeds) {
        let uses_speeds = match self.method() {
            Method::PipelineWeighted => bytes > 0,
            Method::Auto => bytes >= WORTH_MEASURING,
            _ => false,
        };
        if uses_speeds && self.spec.kind == JobKind::Repair && self.links.is_none() {
            let health = self.context.monitor.health();
            let topology = &health.members.topology;
            let links = Links::measure(&self.context.peers, &health).await;
            for (domain, share) in topology.domains().iter().zip(links.uplinks(topology)) {
                speeds.assume(&domain.name, share);
            }
            self.links = Some(links);
        }
    }

    /// A slow volume takes a chunk only if no other place is as safe.
    pub(super) fn plan(&self, health: &Health, work: &[Wanted], speeds: &LinkSpeeds) -> Plans {
        let mut all = self.plan_for(health, work, speeds, SlowTargets::Avoid);
        if health.slow.is_empty() {
            return all;
        }
        let flawed = all.plans.iter().filter(|plan| plan.misplaces(health));
        let mut again = BTreeSet::from_iter(flawed.map(|plan| plan.stripe.key));
        again.extend(all.unplanned.iter().map(|one| one.stripe.key));
        let work = Vec::from_iter(work.iter().filter(|wanted| again.contains(&wanted.stripe.key)).cloned());

        let second = self.plan_for(health, &work, speeds, SlowTargets::Use);
        all.plans.retain(|plan| !again.contains(&plan.stripe.key));
        all.plans.extend(second.plans);
        all.unplanned = second.unplanned;
        all
    }

    /// A stripe's patches come first. They are cheap, and make its damaged chunks helpers again.
    fn plan_for(&self, health: &Health, work: &[Wanted], speeds: &LinkSpeeds, slow: SlowTargets) -> Plans {
        let topology = &health.members.topology;
        let site = Site {
            uplinks: Vec::from_iter(topology.domains().iter().map(|domain| speeds.of_uplink(&domain.name))),
            speeds: self.links.as_ref().map(|links| links.speeds(topology, speeds)),
            ..self.site(health, slow)
        };
        let longest = work.iter().map(|wanted| chunk_bytes(&wanted.stripe)).max().unwrap_or(1);

        let mut all = Plans::default();
        let mut to_rebuild = Group::default();
        let mut to_copy = Group::default();
        for wanted in work {
            let stripe = &wanted.stripe;
            let patches = plan_patches(&self.context.findings, health, &site, &self.history, wanted);
            if !patches.is_empty() {
                for PatchPlan { plan, runs } in patches {
                    all.plans.push(StripePlan {
                        stripe: stripe.clone(),
                        plan,
                        steps: Steps::Patch(runs),
                        is_by_auto: false,
                    });
                }
                continue;
            }

            if let Some(plan) = self.within_node(health, &site, wanted) {
                all.plans.push(plan);
                continue;
            }

            let view = Damaged {
                rebuild: wanted.chunks,
                size: chunk_bytes(stripe) as f64 / longest as f64,
                ..health.view(stripe)
            };
            let view = view.avoiding(|index| self.history.avoids(stripe.chunks[index].volume));
            let view = view.avoiding(|index| health.is_slow(stripe.chunks[index].volume));
            let is_readable = (view.rebuild - view.readable).is_empty();
            let group = if is_readable { &mut to_copy } else { &mut to_rebuild };
            group.stripes.push(stripe);
            group.views.push(view);
        }

        if !to_rebuild.views.is_empty() {
            let (planned, by_auto) =
                plan_or_fall_back(self.method(), &site, &to_rebuild.views, reweave_types::random());
            all.add(&to_rebuild.stripes, planned, &by_auto.stripes);
        }
        if !to_copy.views.is_empty() {
            all.add(&to_copy.stripes, plan_moves(&site, &to_copy.views), &[]);
        }
        all
    }

    /// A chunk that leaves a retiring disk stays on its node, for as long as uploads still find room there.
    fn within_node(&self, health: &Health, site: &Site, Wanted { stripe, chunks }: &Wanted) -> Option<StripePlan> {
        if self.spec.kind != JobKind::Drain {
            return None;
        }
        let readable = (*chunks - health.missing(stripe)).iter();
        let mut places = readable.filter_map(|index| {
            let volume = stripe.chunks[index].volume;
            let node = health.members.holder(volume)?;
            (health.members.is_retiring(volume) && !self.history.avoids(volume)).then_some((index, node))
        });
        let has_room = |node: NodeId| site.writable[node.0] && health.targets(node, Purpose::Upload).next().is_some();
        let (index, node) = places.find(|&(_, node)| has_room(node))?;
        StripePlan::whole(stripe.clone(), Plan::within_node(0, index, node))
    }

    pub(super) fn follows_speeds(&self) -> bool {
        self.spec.kind == JobKind::Repair && matches!(self.method(), Method::Auto | Method::PipelineWeighted)
    }

    pub(super) fn may_level(&self) -> bool {
        self.spec.kind == JobKind::Rebalance && self.spec.to.is_none()
    }

    pub(super) fn wants_levelling(&self) -> bool {
        let is_due = || levelling_is_due(self.context, &self.context.monitor.health());
        self.may_level() && (!self.spec.automatic || is_due())
    }

    pub(super) fn levelling_moves(&self, health: &Health) -> Vec<Move> {
        let site = self.site(health, SlowTargets::Avoid);
        let is_usable = |stripe: &CachedStripe| {
            let is_avoided = stripe.chunks.iter().any(|chunk| self.history.avoids(chunk.volume));
            !is_avoided && !self.history.has_given_up(stripe.key)
        };
        Loads::new(health, &self.context.stripes).moves(&site, is_usable, BATCH)
    }

    fn method(&self) -> Method {
        self.spec.method.unwrap_or(self.context.policy.get().method)
    }

    fn site<'h>(&self, health: &'h Health, slow: SlowTargets) -> Site<'h> {
        let is_too_slow = |volume| slow == SlowTargets::Avoid && health.is_slow(volume);
        site(health, self.spec, |volume| {
            !self.history.avoids(volume) && !is_too_slow(volume)
        })
    }
}

/// The stripes of which a job may want a chunk.
fn candidates(context: &JobContext, health: &Health, spec: &JobSpec) -> Vec<CachedStripe> {
    let any_drains = || {
        let known = context.stripes.known();
        known.totals().volumes.keys().any(|&volume| health.is_draining(volume))
    };
    match spec.kind {
        JobKind::Repair | JobKind::Scrub => context.losses.worth_repairing(Kind::Lacking),
        JobKind::Rebalance if spec.to.is_none() => context.losses.worth_repairing(Kind::Misplaced),
        JobKind::Rebalance if spec.automatic => {
            let due = context.homecoming.stripes_for(spec.to.as_deref().unwrap_or_default());
            due.into_iter().filter_map(|id| context.stripes.get(id)).collect()
        }
        JobKind::Drain if spec.nodes.is_empty() && !any_drains() => Vec::new(),
        _ => context.losses.stripes_worth_repairing(),
    }
}

/// Chunks that have avoided a slow node even it out again by going home, so other chunks need not move.
fn levelling_is_due(context: &JobContext, health: &Health) -> bool {
    !context.homecoming.is_under_way() && Loads::new(health, &context.stripes).is_due(&context.policy.get())
}

/// How many chunks a new job would want. Evening out the nodes counts as one, and only if there is nothing else.
pub(crate) fn count_work(context: &JobContext, health: &Health, spec: &JobSpec) -> usize {
    let mut goal = Goal::new(spec, health, context.policy.get());
    let stripes = candidates(context, health, spec);
    let chunks = stripes.iter().map(|stripe| goal.wanted(stripe, false).len()).sum();
    if chunks > 0 || spec.kind != JobKind::Rebalance || spec.to.is_some() {
        return chunks;
    }

    if !levelling_is_due(context, health) {
        return 0;
    }
    Loads::new(health, &context.stripes)
        .moves(&site(health, spec, |volume| !health.is_slow(volume)), |_| true, 1)
        .len()
}
