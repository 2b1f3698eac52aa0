//! When each chore is worth its cost. Nothing here does I/O.

use reweave_catalog::{Etcd, EtcdStatus, EtcdUsage, Revision};

/// Under the marks for full, so that history alone seldom gets uploads refused.
const COMPACT_PERCENT: u64 = 75;
/// Far more than a burst can add between two of etcd's own looks at its size.
const MAX_BALLAST_BYTES: u64 = 32 << 20;
/// An etcd with this much room, and half its quota, is given no ballast.
const AMPLE_BYTES: u64 = 512 << 20;
/// Under this quota, the pages that one compaction rewrites at a time could raise the alarm.
const SMALL_QUOTA_BYTES: u64 = 32 << 20;
const SMALL_STEPS: u64 = 16;

/// Who else may depend on an etcd.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tenancy {
    /// It is run for this cluster alone.
    Sole,
    /// It is the user's, and is left alone until it nears its quota.
    Shared,
    /// The user maintains it, so it is only measured.
    Guest,
}

/// A member serves nothing while it is defragmented, so it must be worth it, and the others must be there.
pub(super) fn member_to_defragment(usage: &EtcdUsage, tenancy: Tenancy) -> Option<usize> {
    let quota_bytes = usage.quota_bytes?;
    let statuses: Vec<EtcdStatus> = usage.members.iter().copied().collect::<Option<_>>()?;
    statuses.iter().position(|status| {
        let waste = status.file_bytes.saturating_sub(status.used_bytes);
        let is_pressed = usage.is_alarmed || status.file_bytes > quota_bytes / 10 * 8;
        let is_mostly_waste = tenancy == Tenancy::Sole && waste > status.used_bytes;
        waste > quota_bytes / 20 && (is_pressed || is_mostly_waste)
    })
}

/// Whether enough history may have gathered since the least that was in use after the last compaction.
pub(super) fn has_grown(usage: &EtcdUsage, least_used_bytes: u64) -> bool {
    usage.quota_bytes.is_some_and(|quota_bytes| {
        let mark = quota_bytes / 100 * COMPACT_PERCENT;
        usage.used_bytes() > mark.max(least_used_bytes + quota_bytes / 50)
    })
}

/// The revisions to compact to, one after another. etcd writes new pages before it frees the old, so its file grows
/// by what a step rewrites.
pub(super) fn compaction_steps(usage: &EtcdUsage, Revision(last): Revision) -> Vec<Revision> {
    let Some(quota_bytes) = usage.quota_bytes.filter(|&bytes| bytes < SMALL_QUOTA_BYTES) else {
        return vec![Revision(last)];
    };
    // A commit takes about a KiB.
    let stride = (quota_bytes >> 10).div_ceil(SMALL_STEPS);
    let steps = (0..SMALL_STEPS).rev().map(|left| last.saturating_sub(left * stride));
    steps.filter(|&step| step > 0).map(Revision).collect()
}

fn ballast_bytes(quota_bytes: u64) -> u64 {
    (quota_bytes / 10).min(MAX_BALLAST_BYTES)
}

/// How much ballast there should be, if it is wanted and would not itself fill the store.
pub(super) fn ballast_to_lay(usage: &EtcdUsage) -> Option<u64> {
    let quota_bytes = usage.quota_bytes?;
    let bytes = ballast_bytes(quota_bytes);
    let is_wanted = quota_bytes.saturating_sub(usage.used_bytes()) < AMPLE_BYTES.max(quota_bytes / 2);
    let fits = usage.used_bytes() + bytes < quota_bytes / 100 * EtcdUsage::ROOM_PERCENT
        && usage.file_bytes() + 2 * bytes < quota_bytes;
    (is_wanted && fits).then_some(bytes)
}

/// Whether the alarm would stay down for a while. `None` if the quota is not known.
pub(super) fn can_take_puts(usage: &EtcdUsage) -> Option<bool> {
    let quota_bytes = usage.quota_bytes?;
    Some(usage.file_bytes() + ballast_bytes(quota_bytes) / 4 < quota_bytes)
}

/// Fewer commits than these cannot have freed much of the quota. The upkeep's own do not count.
pub(super) fn commits_that_matter(usage: &EtcdUsage) -> u64 {
    Etcd::SETTLING_WRITES + 1 + usage.quota_bytes.unwrap_or(0) / (128 << 10)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn member(file_bytes: u64, used_bytes: u64) -> Option<EtcdStatus> {
        Some(EtcdStatus { file_bytes, used_bytes })
    }

    fn usage(quota_bytes: u64, members: &[Option<EtcdStatus>]) -> EtcdUsage {
        let mut usage = EtcdUsage::default();
        usage.quota_bytes = Some(quota_bytes);
        usage.members = members.to_vec();
        usage
    }

    #[test]
    fn a_member_is_defragmented_only_when_it_pays_and_the_others_are_up() {
        let choice = |members: &[_]| member_to_defragment(&usage(1000, members), Tenancy::Sole);
        assert_eq!(choice(&[member(300, 200), member(500, 200), member(500, 200)]), Some(1));
        assert_eq!(choice(&[None, member(500, 200), member(500, 200)]), None);
        assert_eq!(choice(&[member(40, 1), member(700, 600)]), None);
        assert_eq!(choice(&[member(1000, 990), member(900, 800)]), Some(1));
    }

    #[test]
    fn a_shared_etcd_is_left_alone_until_it_nears_its_quota() {
        let choice = |file_bytes| member_to_defragment(&usage(1000, &[member(file_bytes, 10)]), Tenancy::Shared);
        assert_eq!([800, 801].map(choice), [None, Some(0)]);

        let ballast = |mib| ballast_to_lay(&usage(2048 * MIB, &[member(mib * MIB, mib * MIB)]));
        assert_eq!([1000, 1100, 1620].map(ballast), [None, Some(32 * MIB), None]);
    }

    #[test]
    fn live_data_past_the_mark_is_not_compacted_again_and_again() {
        let is_due = |used_bytes, least| has_grown(&usage(1000, &[member(900, used_bytes)]), least);
        assert!(!is_due(750, 0));
        assert!(is_due(751, 0));
        assert!(!is_due(790, 780));
        assert!(is_due(801, 780));
    }

    #[test]
    fn only_a_small_etcd_is_compacted_in_steps() {
        let steps = |quota_bytes| compaction_steps(&usage(quota_bytes, &[]), Revision(300));
        assert_eq!(steps(2 * MIB), [44, 172, 300].map(Revision));
        assert_eq!(steps(2048 * MIB), [Revision(300)]);
    }

    #[test]
    fn dropping_the_ballast_is_enough_to_lift_the_alarm_at_any_quota() {
        for quota_bytes in [2 * MIB, 100 * MIB, 8192 * MIB] {
            let can = |file_bytes| can_take_puts(&usage(quota_bytes, &[member(file_bytes, file_bytes)]));
            assert_eq!(can(quota_bytes - 1), Some(false));
            assert_eq!(can(quota_bytes - ballast_bytes(quota_bytes) / 2), Some(true));
        }
    }
}
