//! The methods' names, what each of them is given, and what planning returns.

use std::{fmt, str::FromStr};

use reweave_codes::ChunkSet;
use serde::{Deserialize, Serialize};

use crate::{plan::Plan, stripe::Damaged};

/// Defines [`Method`] from one list, so that its variants, their names and [`Method::ALL`] cannot drift apart.
macro_rules! methods {
    ($($(#[$attribute:meta])* $variant:ident = $name:literal,)+) => {
        /// A way to choose a repair's helpers, target and tree.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
        pub enum Method {
            $($(#[$attribute])* #[serde(rename = $name)] $variant,)+
        }

        impl Method {
            pub const ALL: [Method; [$($name),+].len()] = [$(Self::$variant),+];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)+
                }
            }
        }
    };
}

// Binary formats store a variant by its position, so a new one goes last.
methods! {
    #[default]
    Auto = "auto",
    Clustersr = "clustersr",
    D3 = "d3",
    Car = "car",
    Pipeline = "pipeline",
    PipelineCyclic = "pipeline-cyclic",
    PipelineWeighted = "pipeline-weighted",
    Ppr = "ppr",
    /// ClusterSR's baseline: random helpers and target, with a sum in each rack.
    Random = "random",
    Conventional = "conventional",
}

impl FromStr for Method {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::ALL
            .into_iter()
            .find(|method| text.eq_ignore_ascii_case(method.name()))
            .ok_or_else(|| {
                let names = Self::ALL.map(Self::name).join(", ");
                format!("unknown method {text:?}; use one of {names}")
            })
    }
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// A method cannot be used for this code or layout.
#[derive(Clone, Debug, thiserror::Error, PartialEq, Eq)]
#[error("method {method} {reason}")]
pub struct Unsuited {
    pub method: Method,
    pub reason: String,
}

/// Why a chunk has no plan.
#[derive(Clone, Copy, Debug, thiserror::Error, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stuck {
    #[error("too few of its chunks are left to rebuild it; bring back a node that held one")]
    PastRepair,
    #[error(
        "no node can take a chunk without weakening it against the loss of a failure domain; add or replace a node"
    )]
    NoRoom,
}

#[derive(Clone, Debug, Default)]
pub struct Planned {
    /// Stripes with the least redundancy come first.
    pub plans: Vec<Plan>,
    /// Each stripe's position, its chunks that have no plan, and why.
    pub stuck: Vec<(usize, ChunkSet, Stuck)>,
}

/// What `auto` planned because the chosen method could not.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct FallenBack {
    /// The stripes' positions, in rising order.
    pub stripes: Vec<usize>,
}

/// A stripe, its position among those given, and the chunks of it that can be rebuilt.
#[derive(Clone, Copy)]
pub(crate) struct Work<'a> {
    pub(crate) at: usize,
    pub(crate) stripe: &'a Damaged,
    pub(crate) want: ChunkSet,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_method_has_one_name_in_flags_and_in_json() {
        for method in Method::ALL {
            assert_eq!(method.name().parse(), Ok(method));
            assert_eq!(serde_json::to_value(method).unwrap(), method.name());
        }
    }
}
