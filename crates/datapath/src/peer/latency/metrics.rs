//! How long peers and this node's volumes take, and what going around late ones has cost.

use std::time::Duration;

use prometheus::{Histogram, HistogramOpts, HistogramVec, IntCounterVec, Opts, Registry};
use reweave_types::VolumeId;

use crate::peer::Peer;

/// Few, since each node has a series for each other.
const BUCKETS: [f64; 7] = [0.001, 0.004, 0.016, 0.064, 0.25, 1.0, 4.0];

#[derive(Clone, Copy)]
pub(crate) enum Hedge {
    Read,
    Write,
}

impl Hedge {
    fn label(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
        }
    }
}

pub(crate) struct Metrics {
    peer_seconds: HistogramVec,
    volume_seconds: HistogramVec,
    hedges: IntCounterVec,
    hedged_bytes: IntCounterVec,
}

impl Metrics {
    pub(super) fn new() -> Self {
        let valid = "the name, the labels and the buckets are valid";
        let histograms = |name: &str, help: &str, labels: &[&str]| {
            HistogramVec::new(HistogramOpts::new(name, help).buckets(BUCKETS.into()), labels).expect(valid)
        };
        let counters = |name: &str, help: &str| {
            let counters = IntCounterVec::new(Opts::new(name, help), &["operation"]).expect(valid);
            for hedge in [Hedge::Read, Hedge::Write] {
                counters.with_label_values(&[hedge.label()]);
            }
            counters
        };
        Self {
            peer_seconds: histograms(
                "reweave_peer_duration_seconds",
                "How long a gateway waits for a node: for a read, an append or a probe.",
                &["peer", "operation"],
            ),
            volume_seconds: histograms(
                "reweave_volume_duration_seconds",
                "How long a volume takes over a read, or over a write with its sync.",
                &["volume", "operation"],
            ),
            hedges: counters(
                "reweave_hedges_total",
                "Reads that were started again around a late node, and open stripes that were left for a slow one.",
            ),
            hedged_bytes: counters(
                "reweave_hedged_bytes_total",
                "Object bytes that hedges asked for, or sent, a second time.",
            ),
        }
    }

    pub(super) fn register(&self, registry: &Registry) -> prometheus::Result<()> {
        registry.register(Box::new(self.peer_seconds.clone()))?;
        registry.register(Box::new(self.volume_seconds.clone()))?;
        registry.register(Box::new(self.hedges.clone()))?;
        registry.register(Box::new(self.hedged_bytes.clone()))
    }

    pub(super) fn add_wait(&self, peer: &Peer, operation: &str, took: Duration) {
        let histogram = self.peer_seconds.with_label_values(&[&peer.name, operation]);
        histogram.observe(took.as_secs_f64());
    }

    pub(crate) fn of_volume(&self, volume: VolumeId, operation: &str) -> Histogram {
        self.volume_seconds.with_label_values(&[&volume.to_string(), operation])
    }

    pub(crate) fn add_hedge(&self, hedge: Hedge, bytes: usize) {
        self.hedges.with_label_values(&[hedge.label()]).inc();
        let hedged_bytes = self.hedged_bytes.with_label_values(&[hedge.label()]);
        hedged_bytes.inc_by(bytes as u64);
    }
}
