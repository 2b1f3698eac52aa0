//! Which stripes are worth compacting.

use reweave_catalog::records::Settings;
use reweave_datapath::VolumeStatus;

use crate::{
    job::{context::JobContext, model::JobSpec},
    reclaim::Counted,
    state::{Health, bytes_per_height},
};

/// How much work is worth how much space.
#[derive(Clone, Copy)]
enum Mode {
    /// Each byte that is copied frees another.
    Normal,
    /// Somebody has asked, or a disk is filling.
    Aggressive,
}

struct Thresholds {
    /// A stripe with a smaller live share is sparse.
    live_share: f64,
    /// Sparse and short stripes are compacted once they free this much together,
    gain_bytes: u64,
    /// or once this many are short.
    short_stripes: usize,
}

impl Thresholds {
    /// `all_bytes` is what all stripes have room for.
    fn new(mode: Mode, settings: &Settings, all_bytes: u64) -> Self {
        match mode {
            Mode::Normal => {
                let full_stripe_bytes = settings.chunk_bytes * settings.code.data_chunks() as u64;
                Self {
                    live_share: 0.5,
                    gain_bytes: full_stripe_bytes.min(all_bytes / 10).max(1 << 20),
                    short_stripes: 16,
                }
            }
            Mode::Aggressive => Self {
                live_share: 0.85,
                gain_bytes: bytes_per_height(&settings.code),
                short_stripes: 2,
            },
        }
    }
}

/// The stripes that a job is after: of `counted`, or else by the counts as they are. One that has lost bytes cannot be
/// removed, and is left to repair.
pub(crate) fn choose(
    context: &JobContext,
    counted: Option<Vec<Counted>>,
    health: &Health,
    spec: &JobSpec,
) -> Vec<Counted> {
    // Under a hold the copies would take room, and the old files give none back.
    if spec.automatic && health.hold.is_some() {
        return Vec::new();
    }
    let is_filling = |volume: &VolumeStatus| {
        volume.space.free_bytes < volume.space.capacity_bytes / 100 * 15 || health.is_tight(volume)
    };
    let mode = if !spec.automatic || health.working_volumes().any(is_filling) {
        Mode::Aggressive
    } else {
        Mode::Normal
    };
    let settings = &health.members.cluster.settings;
    let thresholds = Thresholds::new(mode, settings, context.stripes.known().totals().payload_bytes);
    let mut counted = counted.unwrap_or_else(|| context.live_bytes.wasteful(thresholds.live_share));
    counted.retain(|one| one.live_bytes == 0 || !context.losses.has_lost_bytes(health, &one.stripe));
    worthwhile(counted, settings, &thresholds, spec.recode)
}

/// Those that free the most for the least work come first. With `recode`, stripes of other codes are included.
fn worthwhile(counted: Vec<Counted>, settings: &Settings, thresholds: &Thresholds, recode: bool) -> Vec<Counted> {
    let must_go = |one: &Counted| one.live_bytes == 0 || (recode && one.stripe.code != settings.code);
    let (mut chosen, mut optional): (Vec<_>, Vec<_>) = counted.into_iter().partition(must_go);
    optional.retain(|one| one.live_share() < thresholds.live_share || one.is_short());

    let bytes_before: u64 = optional.iter().map(Counted::payload_bytes).sum();
    let live_bytes: u64 = optional.iter().map(|one| one.live_bytes).sum();
    let bytes_after = live_bytes.next_multiple_of(bytes_per_height(&settings.code));
    let short_stripes = optional.iter().filter(|one| one.is_short()).count();
    if bytes_before >= bytes_after + thresholds.gain_bytes || short_stripes >= thresholds.short_stripes {
        chosen.extend(optional);
    }

    chosen.sort_by(|a, b| a.live_share().total_cmp(&b.live_share()));
    chosen
}

#[cfg(test)]
mod tests {
    use reweave_catalog::{Found, Revision, records::Stripe};
    use reweave_placement::{FailureDomain, Placement};
    use reweave_types::StripeId;

    use super::*;
    use crate::state::CachedStripe;

    /// Which are chosen, of stripes with room for 1,000 blocks that each have so many, and so many percent of them live.
    fn chosen(stripes: &[(u32, u64)], mode: Mode) -> Vec<u64> {
        let settings = Settings {
            code: "rs-2-1".parse().unwrap(),
            placement: Placement::D3,
            failure_domain: FailureDomain::Rack,
            tolerate: 1,
            chunk_bytes: 4_096_000,
        };
        let mut counted = Vec::new();
        for (id, &(blocks, percent)) in (0..).zip(stripes) {
            let record = Stripe {
                code: settings.code.clone(),
                capacity: 1000,
                blocks,
                writer: None,
                chunks: Vec::new(),
            };
            let stripe = CachedStripe::new(Found {
                key: StripeId(id),
                record,
                revision: Revision(1),
            });
            let live_bytes = u64::from(blocks) * bytes_per_height(&settings.code) * percent / 100;
            counted.push(Counted { stripe, live_bytes });
        }
        let thresholds = Thresholds::new(mode, &settings, counted.iter().map(Counted::payload_bytes).sum());
        let chosen = worthwhile(counted, &settings, &thresholds, false);
        chosen.iter().map(|one| one.stripe.key.0).collect()
    }

    #[test]
    fn the_emptiest_go_first_and_nothing_is_copied_for_no_gain() {
        let mixed = [(1000, 100), (1000, 70), (1000, 30), (1000, 0)];
        assert_eq!(chosen(&mixed, Mode::Normal), [3, 2]);
        assert_eq!(chosen(&mixed, Mode::Aggressive), [3, 2, 1]);
        assert!(chosen(&[(1, 1), (1000, 100)], Mode::Aggressive).is_empty());
        assert!(chosen(&[(10, 100); 2], Mode::Normal).is_empty());
        assert_eq!(chosen(&[(10, 100); 2], Mode::Aggressive), [0, 1]);
    }
}
