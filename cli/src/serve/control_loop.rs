//! The control loop with its admin port.

use anyhow::Result;
use prometheus::Registry;
use reweave_control::Control;
use reweave_datapath::net::listen;
use reweave_types::RootKey;
use tokio::net::TcpListener;

use crate::locations::DEFAULT_ADMIN_ADDRESS;

pub(super) async fn listen_admin(address: Option<&str>) -> Result<TcpListener> {
    let address = address.unwrap_or(DEFAULT_ADMIN_ADDRESS);
    let address = address.strip_prefix("http://").unwrap_or(address);
    Ok(listen(address, "--admin").await?)
}

/// Runs the control loop and its admin port, until one of them fails.
pub(super) async fn run(control: Control, root: RootKey, registry: Registry, admin: TcpListener) -> Result<()> {
    let open_routes = reweave_agent::host::open_routes(|| true, move || registry.gather());
    let routes = open_routes.merge(reweave_control::admin::router(control.clone(), root));
    tokio::select! {
        deposed = control.run() => Err(deposed.into()),
        served = axum::serve(admin, routes) => Ok(served?),
    }
}
