//! When each request began and ended, counted from the start of the load.

use std::{collections::BTreeMap, ops::Range, time::Duration};

#[derive(Default)]
pub(crate) struct Tally {
    /// By client.
    under_way: BTreeMap<usize, Duration>,
    answered: Vec<Range<Duration>>,
    refused: usize,
}

impl Tally {
    pub(crate) fn begin(&mut self, client: usize, now: Duration) {
        self.under_way.insert(client, now);
    }

    pub(crate) fn end(&mut self, client: usize, now: Duration) {
        self.answered
            .extend(self.under_way.remove(&client).map(|began| began..now));
    }

    pub(crate) fn refuse(&mut self, client: usize) {
        self.under_way.remove(&client);
        self.refused += 1;
    }

    /// The longest wait may be that of a request which is still under way.
    pub(crate) fn summary(&self, settled: Duration, now: Duration) -> serde_json::Value {
        let seconds = |request: &Range<Duration>| (request.end - request.start).as_secs_f64();
        let requests = self.answered.len();
        let unanswered = self.under_way.values().map(|&began| seconds(&(began..now)));

        let late_enough = self.answered.iter().filter(|request| request.start >= settled);
        let mut latencies = Vec::from_iter(late_enough.map(seconds));
        latencies.sort_by(f64::total_cmp);
        let percentile = |percent: usize| latencies.get(latencies.len() * percent / 100);
        serde_json::json!({
            "requests": requests,
            "slowedDown": self.refused,
            "perSecond": requests as f64 / now.as_secs_f64(),
            "mean": self.answered.iter().map(seconds).sum::<f64>() / requests as f64,
            "median": percentile(50),
            "p99": percentile(99),
            "longest": self.answered.iter().map(seconds).chain(unanswered).fold(0.0, f64::max),
        })
    }
}
