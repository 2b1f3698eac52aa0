//! What the gateway counts.

use prometheus::{HistogramOpts, HistogramVec, IntCounterVec, Opts, Registry, exponential_buckets};

pub(crate) struct Metrics {
    pub(crate) requests: IntCounterVec,
    pub(crate) seconds: HistogramVec,
    pub(crate) bytes: IntCounterVec,
}

impl Metrics {
    pub(crate) fn register(registry: &Registry) -> prometheus::Result<Self> {
        let requests = Opts::new("reweave_s3_requests_total", "S3 requests by operation and HTTP status.");
        let seconds = HistogramOpts::new(
            "reweave_s3_request_duration_seconds",
            "Time from a request's head to its reply's head.",
        );
        let bytes = Opts::new(
            "reweave_s3_bytes_total",
            "Object bytes uploaded (in) and downloaded (out).",
        );
        let metrics = Self {
            requests: IntCounterVec::new(requests, &["operation", "code"])?,
            seconds: HistogramVec::new(seconds.buckets(exponential_buckets(0.001, 2.5, 13)?), &["operation"])?,
            bytes: IntCounterVec::new(bytes, &["direction"])?,
        };

        registry.register(Box::new(metrics.requests.clone()))?;
        registry.register(Box::new(metrics.seconds.clone()))?;
        registry.register(Box::new(metrics.bytes.clone()))?;
        for direction in ["in", "out"] {
            metrics.bytes.with_label_values(&[direction]);
        }
        Ok(metrics)
    }
}
