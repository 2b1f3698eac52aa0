//! What a spec means to the control loop.

use std::{fmt::Display, str::FromStr, time::Duration};

use reweave_catalog::records::Settings;
use reweave_control::Policy;
use reweave_placement::{FailureDomain, LabelKeys};
use reweave_types::{Period, Size};

use crate::{
    api::{Level, StorageClusterSpec},
    problem::{Problem, Reason},
};

/// Past this, etcd is not known to work well.
const MAX_QUOTA_BYTES: u64 = 8 << 30;

pub(crate) fn parse<T: FromStr<Err: Display>>(field: &str, text: &str) -> Result<T, Problem> {
    text.parse()
        .map_err(|error| Problem::new(Reason::InvalidSpec, format!("spec.{field}: {error}")))
}

impl StorageClusterSpec {
    pub(super) fn level(&self) -> FailureDomain {
        match self.failure_domain {
            Level::Rack => FailureDomain::Rack,
            Level::Zone => FailureDomain::Zone,
            Level::Node | Level::Volume => FailureDomain::Node,
        }
    }

    pub(super) fn label_keys(&self) -> LabelKeys {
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
        settings
            .check()
            .map(|()| settings)
            .map_err(|why| Problem::new(Reason::InvalidSpec, why))
    }

    pub(crate) fn policy(&self) -> Result<Policy, Problem> {
        let (repair, period) = (&self.repair, |field, text| {
            parse::<Period>(field, text).map(|period| period.0)
        });
        Ok(Policy {
            auto_repair: repair.auto,
            repair_after: period("repair.after", &repair.after)?,
            domain_repair_after: period("repair.domainAfter", &repair.domain_after)?,
            method: parse("repair.method", &repair.method)?,
            uplink_limit: repair
                .uplink_limit
                .as_ref()
                .map(|rate| parse("repair.uplinkLimit", rate))
                .transpose()?,
            delete_grace: period("repair.deleteGrace", &repair.delete_grace)?,
            scrub_every: Some(period("repair.scrubEvery", &repair.scrub_every)?).filter(|every| !every.is_zero()),
            managed_nodes: true,
            ..Policy::default()
        })
    }

    pub(crate) fn backup_every(&self) -> Result<Option<Duration>, Problem> {
        let every = |text| match parse::<Period>("catalog.backup.every", text)? {
            Period(Duration::ZERO) => Err(Problem::new(
                Reason::InvalidSpec,
                "spec.catalog.backup.every: it must be above 0",
            )),
            Period(every) => Ok(every),
        };
        self.catalog
            .backup
            .as_ref()
            .map(|backup| every(&backup.every))
            .transpose()
    }

    /// Defragmenting needs room for a second copy, and the log needs some too.
    pub(crate) fn catalog_quota_bytes(&self) -> u64 {
        self.catalog
            .size
            .parse()
            .map_or(MAX_QUOTA_BYTES, |Size(bytes)| (bytes / 5 * 2).min(MAX_QUOTA_BYTES))
    }

    pub(super) fn catalog_class(&self) -> &String {
        self.catalog
            .storage_class_name
            .as_ref()
            .unwrap_or(&self.storage.storage_class_name)
    }
}
