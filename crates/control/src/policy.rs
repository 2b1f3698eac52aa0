//! The settings of the control loop.

use std::{sync::Arc, time::Duration};

use parking_lot::RwLock;
use reweave_planner::Method;
use reweave_types::Rate;

/// When and how the loop acts unaided. It can be changed while the loop runs.
#[derive(Clone, Debug, PartialEq)]
pub struct Policy {
    /// Whether it repairs, rebalances and compacts.
    pub auto_repair: bool,
    /// How long a node may be silent before its chunks are rebuilt.
    pub repair_after: Duration,
    /// The same for a whole failure domain.
    pub domain_repair_after: Duration,
    pub method: Method,
    /// The most that background work sends over each uplink, each way.
    pub uplink_limit: Option<Rate>,
    /// How long dead chunks and records are kept.
    pub delete_grace: Duration,
    /// How often every chunk is read and checked, if at all.
    pub scrub_every: Option<Duration>,
    /// How long a helper may give nothing before its plan is made again.
    pub helper_patience: Duration,
    /// The loop's host says which nodes drain and leave, so the admin API may not.
    pub managed_nodes: bool,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            auto_repair: true,
            repair_after: Duration::from_secs(600),
            domain_repair_after: Duration::from_secs(3600),
            method: Method::Auto,
            uplink_limit: None,
            delete_grace: Duration::from_secs(600),
            scrub_every: None,
            helper_patience: Duration::from_secs(10),
            managed_nodes: false,
        }
    }
}

/// The policy in force. Clones share it.
#[derive(Clone)]
pub(crate) struct SharedPolicy(Arc<RwLock<Policy>>);

impl SharedPolicy {
    pub(crate) fn new(policy: Policy) -> Self {
        Self(Arc::new(RwLock::new(policy)))
    }

    pub(crate) fn get(&self) -> Policy {
        self.0.read().clone()
    }

    pub(crate) fn set(&self, policy: Policy) {
        *self.0.write() = policy;
    }
}
