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
};

#[derive(Template)]
#[template(path = "page.html")]
struct Page {
    overview: Overview,
}

impl Page {
    fn racks(&self) -> impl Iterator<Item = &[NodeReport]> {
        self.overview.status.nodes.chunk_by(|a, b| a.rack == b.rack)
    }

    fn size(&self, bytes: &u64) -> Size {
        Size(*bytes)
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
    match (Page { overview }).render() {
        Ok(html) => (policy, Html(html)).into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
    }
}
