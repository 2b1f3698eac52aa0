//! Process set-up, and the routes that every server leaves open.

use std::{collections::HashMap, io::IsTerminal};

use axum::{
    Router,
    http::StatusCode,
    response::{IntoResponse, Response},
    routing::get,
};
use prometheus::{Registry, TextEncoder, proto::MetricFamily};
use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing_subscriber::EnvFilter;

/// Logs at `level`, unless `REWEAVE_LOG` says otherwise.
pub fn prepare(level: &str) {
    reweave_datapath::net::install_crypto();
    start_logging(level);
    raise_file_limit();
}

fn start_logging(level: &str) {
    // s3s logs every refused request as an error, with its headers.
    let filter = EnvFilter::try_from_env("REWEAVE_LOG").unwrap_or_else(|_| EnvFilter::new(format!("{level},s3s=off")));
    let _ = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_target(false)
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .try_init();
}

/// The usual soft limit of 1024 files is less than the connections of a small cluster.
fn raise_file_limit() {
    let mut files = getrlimit(Resource::Nofile);
    files.current = files.maximum.or(Some(10_240));
    let _ = setrlimit(Resource::Nofile, files);
}

/// Cancelled by SIGINT or SIGTERM.
pub fn stop_signal() -> std::io::Result<CancellationToken> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let stop = CancellationToken::new();
    let guard = stop.clone().drop_guard();
    tokio::spawn(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
        drop(guard);
    });
    Ok(stop)
}

/// Metrics that all have `cluster`, if any, as their `storage_cluster` label.
pub fn registry(cluster: Option<String>) -> Registry {
    let labels = cluster.map(|name| HashMap::from([("storage_cluster".into(), name)]));
    Registry::new_custom(None, labels).unwrap_or_default()
}

/// `/healthz`, `/readyz` and `/metrics`.
pub fn open_routes(
    ready: impl Fn() -> bool + Clone + Send + Sync + 'static,
    gather: impl Fn() -> Vec<MetricFamily> + Clone + Send + Sync + 'static,
) -> Router {
    Router::new()
        .route("/healthz", get(async || "ok"))
        .route("/readyz", get(move || std::future::ready(readiness(ready()))))
        .route("/metrics", get(move || std::future::ready(metrics(&gather()))))
}

fn readiness(ready: bool) -> Response {
    if ready {
        (StatusCode::OK, "ok").into_response()
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "not ready").into_response()
    }
}

fn metrics(families: &[MetricFamily]) -> Response {
    match TextEncoder::new().encode_to_string(families) {
        Ok(text) => ([("content-type", prometheus::TEXT_FORMAT)], text).into_response(),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}
