//! The read-only page for the person on call. It has no scripts and no outside assets.

use std::time::Duration;

use askama::Template;
use axum::{
    extract::State,
    http::{StatusCode, header},
    response::{Html, IntoResponse, Response},
};
use reweave_types::{Period, Rate, Size};

use crate::{
    control::Control,
    job::Report,
    manage::{NodeReport, Overview},
    usage::BucketUsage,
};

const BUCKETS_SHOWN: usize = 100;

#[derive(Template)]
#[template(path = "page.html")]
struct Page {
    overview: Overview,
    /// The largest. `None` until they have been counted.
    buckets: Option<Vec<BucketUsage>>,
}

impl Page {
    fn racks(&self) -> impl Iterator<Item = &[NodeReport]> {
        self.overview.status.nodes.chunk_by(|a, b| a.rack == b.rack)
    }

    fn size(&self, bytes: &u64) -> Size {
        Size(*bytes)
    }

    fn size_if_any(&self, bytes: &Option<u64>) -> String {
        bytes.map(|bytes| Size(bytes).to_string()).unwrap_or_default()
    }

    fn busiest(&self, report: &Report) -> u64 {
        let bytes = report.racks.values().map(|link| link.up.max(link.down));
        bytes.max().unwrap_or(0).max(1)
    }

    fn pace(&self, report: &Report) -> String {
        let rate = Rate(report.bytes_per_second);
        match report.seconds_left {
            Some(seconds) => format!("{rate}, {} left", Period(Duration::from_secs(seconds))),
            None => rate.to_string(),
        }
    }
}

pub(super) async fn show(State(control): State<Control>) -> Response {
    let policy = [(
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'",
    )];
    let overview = control.overview(control.last_status());
    let mut buckets = control.last_buckets();
    if let Some(buckets) = &mut buckets {
        buckets.sort_by(|a, b| b.bytes.cmp(&a.bytes).then_with(|| a.name.cmp(&b.name)));
        buckets.truncate(BUCKETS_SHOWN);
    }
    match (Page { overview, buckets }).render() {
        Ok(html) => (policy, Html(html)).into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
    }
}
