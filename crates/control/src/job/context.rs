//! What running jobs work with.

use std::sync::Arc;

use reweave_datapath::Peers;
use tokio::sync::Mutex;

use super::{homecoming::Homecoming, throttle::Throttle};
use crate::{
    archive::Archive,
    integrity::{Adopter, DamageChecker, Inventory, Losses, Verifier},
    metrics::Metrics,
    policy::SharedPolicy,
    reclaim::{DeadFiles, Departures, GarbageCollector, LiveBytes},
    state::{Findings, Monitor, Settling, StripeCache},
    term::Term,
};

pub(crate) struct JobContext {
    pub(crate) term: Term,
    pub(crate) peers: Peers,
    pub(crate) policy: SharedPolicy,
    pub(crate) metrics: Arc<Metrics>,

    pub(crate) stripes: Arc<StripeCache>,
    pub(crate) monitor: Arc<Monitor>,
    pub(crate) findings: Arc<Findings>,
    pub(crate) settling: Arc<Settling>,

    // For repairs and scrubs, which find out what is wrong before they act.
    pub(crate) verifier: Arc<Verifier>,
    pub(crate) damage: Arc<DamageChecker>,
    pub(crate) inventory: Arc<Inventory>,
    pub(crate) adopter: Arc<Adopter>,
    pub(crate) losses: Arc<Losses>,

    // For compactions.
    pub(crate) live_bytes: Arc<LiveBytes>,
    pub(crate) garbage: Arc<GarbageCollector>,
    pub(crate) dead_files: Arc<DeadFiles>,

    pub(crate) archive: Arc<Archive>,
    // For drains.
    pub(crate) departures: Arc<Departures>,

    // For rebalances.
    pub(crate) homecoming: Homecoming,

    pub(crate) throttle: Arc<Throttle>,
    pub(crate) turns: Turns,
}

/// Two jobs that did any of these at once would each do all of it.
#[derive(Default)]
pub(crate) struct Turns {
    pub(super) levelling: Mutex<()>,
    pub(super) compacting: Mutex<()>,
    pub(super) salvaging: Mutex<()>,
}
