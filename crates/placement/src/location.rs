//! Where a node stands: the levels of the tree of zones, racks and nodes.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

/// The level at which a stripe must survive a loss.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum FailureDomain {
    Rack,
    Zone,
    Node,
}

impl FromStr for FailureDomain {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        [Self::Rack, Self::Zone, Self::Node]
            .into_iter()
            .find(|level| text.eq_ignore_ascii_case(&level.to_string()))
            .ok_or_else(|| format!("unknown failure domain {text:?}; use rack, zone or node"))
    }
}

impl fmt::Display for FailureDomain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Rack => "rack",
            Self::Zone => "zone",
            Self::Node => "node",
        })
    }
}

/// Where a node stands. A part that is not known is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Location {
    pub zone: String,
    pub rack: String,
}

impl Location {
    pub fn rack(rack: impl Into<String>) -> Self {
        Self {
            zone: String::new(),
            rack: rack.into(),
        }
    }

    /// Whether this says which failure domain the node is in.
    pub fn names(&self, level: FailureDomain) -> bool {
        match level {
            FailureDomain::Rack => !self.rack.is_empty(),
            FailureDomain::Zone => !self.zone.is_empty(),
            FailureDomain::Node => true,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    pub name: String,
    pub location: Location,
}
