//! Serves each cluster's admin API under `/clusters/NAMESPACE/NAME/`.

use axum::{
    Router,
    extract::{ConnectInfo, Request, State},
    http::StatusCode,
    response::{IntoResponse, Response},
    routing::any,
};
use reweave_control::admin;
use tower::ServiceExt;

use super::hosts::Hosts;

pub(crate) fn router(hosts: Hosts) -> Router {
    Router::new().route("/clusters/{*rest}", any(forward)).with_state(hosts)
}

async fn forward(State(hosts): State<Hosts>, mut request: Request) -> Response {
    let path = request.uri().path().to_owned();
    let mut segments = path.splitn(5, '/').skip(2);
    let namespace = segments.next().unwrap_or_default();
    let name = segments.next().unwrap_or_default();
    let rest = segments.next().unwrap_or_default();

    let Some(host) = hosts.by_name(&format!("{namespace}/{name}")) else {
        return unavailable();
    };
    let Some(control) = host.control() else {
        return unavailable();
    };
    let Ok(uri) = format!("/{rest}").parse() else {
        return unavailable();
    };

    *request.uri_mut() = uri;
    // The outer route's parameters would be mistaken for the inner one's.
    let extensions = request.extensions_mut();
    let peer = extensions.remove::<ConnectInfo<admin::Peer>>();
    extensions.clear();
    if let Some(peer) = peer {
        extensions.insert(peer);
    }
    let routes = admin::router(control, host.keys.keyring.root().clone());
    routes.oneshot(request).await.into_response()
}

fn unavailable() -> Response {
    let message = "this pod does not coordinate that cluster now; see the StorageCluster's conditions";
    (StatusCode::SERVICE_UNAVAILABLE, message).into_response()
}
