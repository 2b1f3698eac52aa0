//! What a spec means to the control loop.

use std::{collections::BTreeMap, fmt::Display, str::FromStr, time::Duration};

use k8s_openapi::jiff::Timestamp;
use reweave_catalog::records::{KeyName, MasterKey, Settings};
use reweave_control::Policy;
use reweave_placement::{FailureDomain, LabelKeys};
use reweave_types::{Period, Size};

use crate::{
    api::{Level, Pool, Storage, StorageClusterSpec},
    machines::Machine,
    problem::{Problem, Reason},
};

/// Past this, etcd is not known to work well.
const MAX_QUOTA_BYTES: u64 = 8 << 30;

fn parse<T: FromStr<Err: Display>>(field: &str, text: &str) -> Result<T, Problem> {
    text.parse()
        .map_err(|error| Problem::new(Reason::InvalidSpec, format!("spec.{field}: {error}")))
}

pub(crate) fn parse_optional<T: FromStr<Err: Display>>(
    field: &str,
    text: &Option<String>,
) -> Result<Option<T>, Problem> {
    text.as_ref().map(|text| parse(field, text)).transpose()
}

pub(crate) fn parse_period(field: &str, text: &str) -> Result<Duration, Problem> {
    let Period(period) = parse(field, text)?;
    Ok(period)
}

pub(crate) fn master_key(field: &str, name: &str) -> Result<Option<MasterKey>, Problem> {
    Ok(MasterKey::from_setting(parse::<KeyName>(field, name)?))
}

impl StorageClusterSpec {
    pub(crate) fn level(&self) -> FailureDomain {
        match self.failure_domain {
            Level::Rack => FailureDomain::Rack,
            Level::Zone => FailureDomain::Zone,
            Level::Node | Level::Volume => FailureDomain::Node,
        }
    }

    pub(crate) fn label_keys(&self) -> LabelKeys {
        LabelKeys {
            zone: self.topology.zone_label.clone(),
            rack: self.topology.rack_label.clone(),
        }
    }

    pub(crate) fn settings(&self) -> Result<Settings, Problem> {
        let settings = Settings {
            code: parse("code", &self.code)?,
            placement: parse("placement", &self.placement)?,
            failure_domain: self.level(),
            tolerate: self.tolerate,
            chunk_bytes: parse::<Size>("chunkSize", &self.chunk_size)?.0,
        };
        settings.check().map_err(|why| Problem::new(Reason::InvalidSpec, why))?;
        Ok(settings)
    }

    pub(crate) fn policy(&self) -> Result<Policy, Problem> {
        let repair = &self.repair;
        Ok(Policy {
            auto_repair: repair.auto,
            repair_after: parse_period("repair.after", &repair.after)?,
            domain_repair_after: parse_period("repair.domainAfter", &repair.domain_after)?,
            method: parse("repair.method", &repair.method)?,
            uplink_limit: parse_optional("repair.uplinkLimit", &repair.uplink_limit)?,
            delete_grace: parse_period("repair.deleteGrace", &repair.delete_grace)?,
            scrub_every: match parse_period("repair.scrubEvery", &repair.scrub_every)? {
                Duration::ZERO => None,
                every => Some(every),
            },
            managed_nodes: true,
            ..Policy::default()
        })
    }

    pub(crate) fn pool_of(&self, machine: &Machine) -> Option<Pool<'_>> {
        self.all_pools().find(|pool| machine.matches(pool.node_selector))
    }

    /// The nodes that run on a machine: itself, or one for each of its volumes.
    pub(crate) fn nodes_on(&self, machine: &str, storage: &Storage) -> Vec<String> {
        if self.failure_domain != Level::Volume {
            return vec![machine.into()];
        }
        let volumes = 0..storage.volumes_per_node;
        volumes.map(|volume| format!("{machine}-v{volume}")).collect()
    }

    /// The reverse of [`Self::nodes_on`].
    pub(crate) fn machine_of<'a>(&self, node: &'a str) -> &'a str {
        match node.rsplit_once("-v") {
            Some((machine, _)) if self.failure_domain == Level::Volume => machine,
            _ => node,
        }
    }

    /// A size is also the limit of an agent's folders, so it must be a number of bytes.
    pub(crate) fn check_sizes(&self) -> Result<(), Problem> {
        let mut sizes = self.all_pools().map(|pool| &pool.storage.size);
        sizes.try_for_each(|size| parse::<Size>("storage.size", size).map(drop))
    }

    pub(crate) fn check_maintenance(&self) -> Result<(), Problem> {
        let mut ends = self.maintenance.iter().map(|window| &window.until);
        ends.try_for_each(|end| parse::<Timestamp>("maintenance.until", end).map(drop))
    }

    /// The machines that are in maintenance, each with when that ends.
    pub(crate) fn maintenance_at(&self, now: Timestamp) -> BTreeMap<&str, Timestamp> {
        let mut ends = BTreeMap::new();
        for window in &self.maintenance {
            let Some(until) = window.until.parse().ok().filter(|&until| now < until) else {
                continue;
            };
            for machine in &window.nodes {
                let end = ends.entry(machine.as_str()).or_insert(until);
                *end = until.max(*end);
            }
        }
        ends
    }

    /// The same as the control loop takes it: by node, with the time that is left.
    pub(crate) fn nodes_in_maintenance(&self, now: Timestamp) -> BTreeMap<String, Duration> {
        let mut nodes = BTreeMap::new();
        for (machine, end) in self.maintenance_at(now) {
            let names = self.all_pools().flat_map(|pool| self.nodes_on(machine, pool.storage));
            nodes.extend(names.map(|name| (name, now.duration_until(end).unsigned_abs())));
        }
        nodes
    }

    pub(crate) fn backup_every(&self) -> Result<Option<Duration>, Problem> {
        let Some(backup) = &self.catalog.backup else {
            return Ok(None);
        };
        let every = parse_period("catalog.backup.every", &backup.every)?;
        if every.is_zero() {
            let message = "spec.catalog.backup.every: it must be above 0";
            return Err(Problem::new(Reason::InvalidSpec, message));
        }
        Ok(Some(every))
    }

    pub(crate) fn default_encryption(&self) -> Result<Option<MasterKey>, Problem> {
        let name = self
            .s3
            .encryption
            .as_ref()
            .and_then(|encryption| encryption.default_key.as_ref());
        name.map_or(Ok(None), |name| master_key("s3.encryption.defaultKey", name))
    }

    pub(crate) fn bucket_quota(&self) -> Result<Option<u64>, Problem> {
        let quota = parse_optional("s3.bucketQuota", &self.s3.bucket_quota)?;
        Ok(quota.map(|Size(bytes)| bytes))
    }

    /// An agent would not start with one that it cannot read.
    pub(crate) fn check_proxies(&self) -> Result<(), Problem> {
        for proxy in &self.s3.trusted_proxies {
            let invalid = |why| Problem::new(Reason::InvalidSpec, format!("spec.s3.trustedProxies: {proxy:?}: {why}"));
            reweave_agent::parse_network(proxy).map_err(invalid)?;
        }
        Ok(())
    }

    /// Defragmenting needs room for a second copy, and the log needs some too.
    pub(crate) fn catalog_quota_bytes(&self) -> u64 {
        match self.catalog.size.parse() {
            Ok(Size(bytes)) => (bytes / 5 * 2).min(MAX_QUOTA_BYTES),
            Err(_) => MAX_QUOTA_BYTES,
        }
    }

    pub(crate) fn catalog_class(&self) -> &String {
        self.catalog
            .storage_class_name
            .as_ref()
            .unwrap_or(&self.storage.storage_class_name)
    }
}
