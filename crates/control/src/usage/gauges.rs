//! Metrics by bucket. They are off unless asked for, since they show buckets' names on a port that is open.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use prometheus::{
    GaugeVec, Opts,
    core::{Collector, Desc},
    proto::MetricFamily,
};

use super::{BucketUsage, Usage};

type Gauge = (&'static str, &'static str, fn(&BucketUsage) -> Option<u64>);

const GAUGES: [Gauge; 3] = [
    (
        "reweave_bucket_objects",
        "A bucket's current objects. Opt-in.",
        |bucket| bucket.objects,
    ),
    (
        "reweave_bucket_bytes",
        "A bucket's bytes, with old versions and unfinished uploads. Opt-in.",
        |bucket| bucket.bytes,
    ),
    (
        "reweave_bucket_quota_bytes",
        "A bucket's quota, if it has one. Opt-in.",
        |bucket| bucket.quota,
    ),
];

/// Clones share the switch.
#[derive(Clone)]
pub(crate) struct UsageGauges {
    usage: Arc<Usage>,
    is_on: Arc<AtomicBool>,
    /// A registry tells its collectors apart by these.
    description: Desc,
}

impl UsageGauges {
    pub(crate) fn new(usage: &Arc<Usage>) -> prometheus::Result<Self> {
        let [(name, help, _), ..] = GAUGES;
        Ok(Self {
            description: Desc::new(name.into(), help.into(), vec!["bucket".into()], Default::default())?,
            usage: usage.clone(),
            is_on: Arc::default(),
        })
    }

    pub(crate) fn show(&self, is_on: bool) {
        self.is_on.store(is_on, Relaxed);
    }
}

impl Collector for UsageGauges {
    fn desc(&self) -> Vec<&Desc> {
        vec![&self.description]
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let shown = self.is_on.load(Relaxed).then(|| self.usage.last());
        let buckets = shown.flatten().unwrap_or_default();
        let family = |(name, help, value): Gauge| {
            let gauge = GaugeVec::new(Opts::new(name, help), &["bucket"]).ok()?;
            for bucket in &buckets {
                if let Some(value) = value(bucket) {
                    gauge.with_label_values(&[&bucket.name]).set(value as f64);
                }
            }
            gauge.collect().pop()
        };
        GAUGES.into_iter().filter_map(family).collect()
    }
}
