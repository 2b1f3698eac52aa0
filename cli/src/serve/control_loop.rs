//! The control loop with its admin port.

use std::time::Duration;

use anyhow::Result;
use prometheus::{
    Registry,
    core::{Collector, Desc},
    proto::MetricFamily,
};
use reweave_catalog::CatalogError;
use reweave_control::{
    Control, ControlError,
    admin::{self, AdminTls},
};
use reweave_datapath::net::listen;
use reweave_types::RootKey;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::locations::DEFAULT_ADMIN_ADDRESS;

/// Metrics that outlast a control loop, and are served with those of each new one.
#[derive(Clone, Default)]
pub(super) struct Lasting(pub(super) Registry);

impl Lasting {
    /// For the next loop.
    pub(super) fn with_new_registry(&self) -> Result<Registry, ControlError> {
        let registry = Registry::new();
        let registered = registry.register(Box::new(self.clone()));
        registered.map_err(|error| ControlError::Invalid(error.to_string()))?;
        Ok(registry)
    }
}

impl Collector for Lasting {
    fn desc(&self) -> Vec<&Desc> {
        Vec::new()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        self.0.gather()
    }
}

pub(super) async fn listen_admin(address: Option<&str>) -> Result<TcpListener> {
    let address = address.unwrap_or(DEFAULT_ADMIN_ADDRESS);
    let address = address.split_once("://").map_or(address, |(_scheme, rest)| rest);
    Ok(listen(address, "--admin").await?)
}

/// Runs the control loop and its admin port, until one of them fails.
async fn run(control: Control, root: RootKey, registry: Registry, listener: TcpListener, tls: AdminTls) -> Result<()> {
    let open_routes = reweave_agent::host::open_routes(|| true, move || registry.gather());
    let routes = open_routes.merge(admin::router(control.clone(), root));
    // A connection that is kept alive must not go on showing a loop that has ended.
    let ended = CancellationToken::new();
    let _guard = ended.clone().drop_guard();
    tokio::select! {
        deposed = control.run() => Err(deposed.into()),
        served = admin::serve(listener, tls, routes, ended.cancelled_owned()) => Ok(served?),
    }
}

/// The same, but a loop whose catalogue has moved or gone back in time gives way to a new one from `start`.
pub(super) async fn run_and_restart(
    first: (Control, Registry),
    start: impl AsyncFn() -> Result<(Control, Registry), ControlError>,
    root: RootKey,
    admin: TcpListener,
    tls: AdminTls,
) -> Result<()> {
    if !tls.is_on() && !admin.local_addr()?.ip().is_loopback() {
        tracing::warn!(
            "the admin API takes the root credentials in the clear; give it a certificate with --admin-tls-dir"
        );
    }
    let admin = admin.into_std()?;
    let (mut control, mut registry) = first;
    loop {
        let listener = TcpListener::from_std(admin.try_clone()?)?;
        match run(control, root.clone(), registry, listener, tls.clone()).await {
            Err(error) if error.downcast_ref().is_some_and(is_passing) => tracing::warn!("{error}"),
            ended => return ended,
        }
        (control, registry) = loop {
            match start().await {
                Err(error) if is_passing(&error) => tokio::time::sleep(Duration::from_secs(1)).await,
                started => break started?,
            }
        };
    }
}

fn is_passing(error: &ControlError) -> bool {
    matches!(error, ControlError::Catalog(CatalogError::Unavailable(_)))
}
