//! A node's location, from its Kubernetes labels.

use std::collections::BTreeMap;

use crate::location::Location;

pub const ZONE_LABEL: &str = "topology.kubernetes.io/zone";
pub const RACK_LABEL: &str = "topology.reweave.io/rack";
const ROOK_RACK_LABEL: &str = "topology.rook.io/rack";

/// Which Kubernetes node labels give a location. `None` means the usual ones.
#[derive(Clone, Debug, Default)]
pub struct LabelKeys {
    pub zone: Option<String>,
    pub rack: Option<String>,
}

impl LabelKeys {
    pub fn zone_key(&self) -> &str {
        self.zone.as_deref().unwrap_or(ZONE_LABEL)
    }

    pub fn rack_key(&self) -> &str {
        self.rack.as_deref().unwrap_or(RACK_LABEL)
    }

    pub fn locate(&self, labels: &BTreeMap<String, String>) -> Location {
        let value = |key: &str| labels.get(key).filter(|value| !value.is_empty()).cloned();
        let rack = match &self.rack {
            Some(key) => value(key),
            None => value(RACK_LABEL).or_else(|| value(ROOK_RACK_LABEL)),
        };
        Location {
            zone: value(self.zone_key()).unwrap_or_default(),
            rack: rack.unwrap_or_default(),
        }
    }
}
