//! What a simulation finds.

use reweave_placement::Placement;
use reweave_planner::Method;
use serde::Serialize;

/// Means over the trials.
#[derive(Clone, Copy, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Figures {
    pub(super) cross_rack_per_byte: f64,
    pub(super) balance: f64,
    pub(super) seconds: f64,
    pub(super) chance_of_loss: f64,
}

#[derive(Serialize)]
pub(super) struct Row {
    pub(super) placement: Placement,
    pub(super) method: Method,
    #[serde(flatten)]
    pub(super) figures: Option<Figures>,
    /// Why there are no figures.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) unsuited: Option<String>,
}

#[derive(Serialize)]
pub(super) struct Simulation {
    pub(super) title: String,
    pub(super) results: Vec<Row>,
}
