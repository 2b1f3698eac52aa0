//! Keeps etcd's files small, and lifts its ban on writes once there is room again.

use std::time::Duration;

use prometheus::{IntGauge, Registry};
use reweave_catalog::{CatalogError, Etcd, EtcdStatus, Revision, Store};

use super::control_loop::Host;

const EVERY: Duration = Duration::from_secs(5);

pub(super) struct Gauges {
    members: IntGauge,
    members_up: IntGauge,
    used_bytes: IntGauge,
    quota_bytes: IntGauge,
}

impl Gauges {
    pub(super) fn register(registry: &Registry) -> prometheus::Result<Self> {
        let gauge = |name: &str, help: &str| -> prometheus::Result<IntGauge> {
            let gauge = IntGauge::new(name, help)?;
            registry.register(Box::new(gauge.clone()))?;
            Ok(gauge)
        };
        Ok(Self {
            members: gauge("reweave_catalog_members", "Members that the catalogue should have.")?,
            members_up: gauge(
                "reweave_catalog_members_up",
                "Members of the catalogue that answer and have a leader.",
            )?,
            used_bytes: gauge(
                "reweave_catalog_used_bytes",
                "Bytes in use in the catalogue's fullest member.",
            )?,
            quota_bytes: gauge("reweave_catalog_quota_bytes", "The most that the catalogue may hold.")?,
        })
    }
}

/// A member serves nothing while it is defragmented, so it must be worth it, and the others must be there.
fn member_to_defragment(statuses: &[Option<EtcdStatus>], quota_bytes: u64, full: bool) -> Option<usize> {
    let statuses: Vec<_> = statuses.iter().copied().collect::<Option<_>>()?;
    statuses.iter().position(|status| {
        let waste = status.file_bytes.saturating_sub(status.used_bytes);
        let pressed = full || status.file_bytes > quota_bytes / 10 * 8;
        waste > quota_bytes / 20 && (pressed || waste > status.used_bytes)
    })
}

/// etcd counts pages as free only after a later write, and a full one takes none. So each member of a full catalogue
/// is defragmented once, whatever it reports.
#[derive(Default)]
struct ForcedDefrag {
    /// A write starts the round again.
    revision: Option<Revision>,
    next_member: usize,
}

impl ForcedDefrag {
    fn next(&mut self, revision: Revision, members: usize) -> Option<usize> {
        if self.revision != Some(revision) {
            self.revision = Some(revision);
            self.next_member = 0;
        }
        let member = self.next_member;
        if member >= members {
            return None;
        }
        self.next_member += 1;
        Some(member)
    }
}

pub(super) async fn run(host: &Host, gauges: Option<Gauges>) {
    let Some((etcd, gauges)) = host.etcd.as_ref().zip(gauges) else {
        return;
    };
    let mut forced = ForcedDefrag::default();
    loop {
        let backing_up = host.control().is_some_and(|control| control.backup_progress().running);
        let quota_bytes = host.cluster().spec.catalog_quota_bytes();
        if let Err(error) = pass(etcd, quota_bytes, backing_up, &gauges, &mut forced).await {
            tracing::warn!("cannot maintain the catalogue: {error}");
        }
        tokio::time::sleep(EVERY).await;
    }
}

async fn pass(
    etcd: &Etcd,
    quota_bytes: u64,
    backing_up: bool,
    gauges: &Gauges,
    forced: &mut ForcedDefrag,
) -> Result<(), CatalogError> {
    let statuses = etcd.statuses().await;
    let up: Vec<_> = statuses.iter().flatten().collect();
    let used_bytes = up.iter().map(|status| status.used_bytes).max().unwrap_or(0);
    gauges.members.set(statuses.len() as i64);
    gauges.members_up.set(up.len() as i64);
    gauges.used_bytes.set(used_bytes as i64);
    gauges.quota_bytes.set(quota_bytes as i64);
    if up.is_empty() {
        return Ok(());
    }

    let full_members = etcd.full_members().await?;
    let full = !full_members.is_empty();
    // etcd compacts by the clock, which a burst of writes can outrun. Doing it here would fail a backup.
    if full || (used_bytes > quota_bytes / 10 * 9 && !backing_up) {
        etcd.compact().await?;
    }

    let mut member = member_to_defragment(&statuses, quota_bytes, full);
    if full && up.len() == statuses.len() {
        member = forced.next(etcd.revision().await?, statuses.len()).or(member);
    }
    if let Some(member) = member {
        tracing::info!("defragmenting catalogue member {member}");
        etcd.defragment(member).await?;
    } else if up.iter().all(|status| status.file_bytes < quota_bytes / 20 * 19) {
        for member in full_members {
            etcd.allow_writes(member).await?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_member_is_defragmented_only_when_it_pays_and_the_others_are_up() {
        let member = |file_bytes, used_bytes| Some(EtcdStatus { file_bytes, used_bytes });
        assert_eq!(
            member_to_defragment(&[member(300, 200), member(500, 200), member(500, 200)], 1000, false),
            Some(1)
        );
        assert_eq!(
            member_to_defragment(&[None, member(500, 200), member(500, 200)], 1000, false),
            None
        );
        assert_eq!(
            member_to_defragment(&[member(40, 1), member(700, 600)], 1000, false),
            None
        );
        assert_eq!(
            member_to_defragment(&[member(1000, 990), member(900, 800)], 1000, false),
            Some(1)
        );
    }

    #[test]
    fn each_member_of_a_full_catalogue_is_defragmented_once_until_something_changes() {
        let mut forced = ForcedDefrag::default();
        let turns = [5, 5, 5, 5, 6].map(|revision| forced.next(Revision(revision), 2));
        assert_eq!(turns, [Some(0), Some(1), None, None, Some(0)]);
    }
}
