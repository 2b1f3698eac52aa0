//! The metrics of an etcd.

use prometheus::{IntGauge, Registry};
use reweave_catalog::EtcdUsage;

use crate::metrics::register;

pub(super) struct Gauges {
    members: IntGauge,
    members_up: IntGauge,
    used_bytes: IntGauge,
    quota_bytes: IntGauge,
}

impl Gauges {
    pub(super) fn register(registry: &Registry) -> prometheus::Result<Self> {
        let gauge = |name: &str, help: &str| register(registry, IntGauge::new(name, help));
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

    pub(super) fn clear(&self) {
        for gauge in [&self.members, &self.members_up, &self.used_bytes, &self.quota_bytes] {
            gauge.set(0);
        }
    }

    pub(super) fn publish(&self, usage: &EtcdUsage) {
        let members_up = usage.members.iter().flatten().count();
        self.members.set(usage.members.len() as i64);
        self.members_up.set(members_up as i64);
        self.used_bytes.set(usage.used_bytes() as i64);
        if members_up > 0 {
            self.quota_bytes.set(usage.quota_bytes.unwrap_or(0) as i64);
        }
    }
}
