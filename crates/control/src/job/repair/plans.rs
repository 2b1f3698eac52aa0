//! Chooses for each chunk whether it is patched, rebuilt or copied, and has it planned.

use reweave_codes::ChunkSet;
use reweave_planner::{Damaged, Method, Plan, Site, Stuck, plan, plan_moves};
use reweave_types::VolumeId;

use super::{patch, way::Way};
use crate::{
    ControlError,
    damage::Findings,
    health::{Health, chunk_bytes},
    ledger::Known,
};

pub(crate) struct Planner<'a> {
    pub(crate) findings: &'a Findings,
    pub(crate) health: &'a Health,
    pub(crate) site: Site<'a>,
    pub(crate) method: Method,
    /// Whether a volume is to be used only as a last resort.
    pub(crate) is_shunned: &'a dyn Fn(VolumeId) -> bool,
}

#[derive(Default)]
pub(crate) struct Plans {
    pub(crate) plans: Vec<(Known, Plan, Way)>,
    pub(crate) stuck: Vec<(Known, Stuck)>,
}

impl Planner<'_> {
    /// A stripe's patches come first. They are cheap, and make its damaged chunks helpers again.
    pub(crate) fn plan(&self, work: &[(Known, ChunkSet)]) -> Result<Plans, ControlError> {
        let longest = work.iter().map(|(stripe, _)| chunk_bytes(stripe)).max().unwrap_or(1);
        let mut all = Plans::default();
        let mut rebuilt = Vec::new();
        let mut copied = Vec::new();
        for item @ (stripe, wanted) in work {
            let patches = patch::plan(self.findings, self.health, &self.site, item, self.is_shunned);
            if !patches.is_empty() {
                all.plans.extend(
                    patches
                        .into_iter()
                        .map(|(plan, runs)| (stripe.clone(), plan, Way::Patch(runs))),
                );
                continue;
            }
            let size = chunk_bytes(stripe) as f64 / longest as f64;
            let view = Damaged {
                rebuild: *wanted,
                size,
                ..self.health.view(stripe)
            };
            let view = view.avoiding(|index| (self.is_shunned)(stripe.chunks[index].volume));
            let is_readable = (view.rebuild - view.readable).is_empty();
            if is_readable { &mut copied } else { &mut rebuilt }.push((stripe, view));
        }

        for (part, copy) in [(rebuilt, false), (copied, true)]
            .into_iter()
            .filter(|(part, _)| !part.is_empty())
        {
            let (stripes, views): (Vec<&Known>, Vec<Damaged>) = part.into_iter().unzip();
            let planned = match copy {
                true => plan_moves(&self.site, &views),
                false => plan(self.method, &self.site, &views, reweave_types::random())
                    .map_err(|unsuited| ControlError::Invalid(unsuited.to_string()))?,
            };
            for plan in planned.plans {
                let stripe = stripes[plan.stripe];
                all.plans
                    .extend(Way::whole(&plan, stripe).map(|way| (stripe.clone(), plan, way)));
            }
            all.stuck
                .extend(planned.stuck.into_iter().map(|(at, _, why)| (stripes[at].clone(), why)));
        }
        Ok(all)
    }
}
