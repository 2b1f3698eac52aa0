//! `reweave-operator`: custom resources in; pods, topology and jobs out.
//!
//! It also hosts each cluster's control loop. Reads and writes go on without it.

mod api;
mod audit;
mod bucket;
mod change;
mod cluster;
mod config;
mod controllers;
mod defaults;
mod host;
mod issuer;
mod key;
mod lease;
mod machines;
mod operator;
mod problem;
mod repair;
mod report;
mod scope;
mod teardown;

use std::{
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::{Context, Result};
use clap::Parser;
use reweave_agent::host::{open_routes, prepare, stop_signal};
use reweave_audit::AuditLog;
use reweave_control::admin::{self, AdminTls};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Runs Reweave's StorageClusters on Kubernetes. The Helm chart starts it.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    /// This pod's name
    #[arg(long, env = "POD_NAME")]
    pod: String,
    #[command(flatten)]
    defaults: defaults::Defaults,
    #[command(flatten)]
    scope: scope::Scope,
    /// Where to serve health checks, metrics and the admin API
    #[arg(long, default_value = ":9001", value_name = "HOST:PORT")]
    admin: String,
    /// Serve the admin API over HTTPS with the tls.crt and tls.key in this directory
    #[arg(long, value_name = "DIR")]
    admin_tls_dir: Option<PathBuf>,
}

#[tokio::main]
async fn main() -> ExitCode {
    let arguments = Arguments::parse();
    prepare("info,kube_runtime=warn,kube_lease_manager=warn");
    match run(arguments).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

async fn run(arguments: Arguments) -> Result<()> {
    let stop = stop_signal()?;
    let tls = AdminTls::from_dir(arguments.admin_tls_dir.as_deref())?;
    let audit = AuditLog::open(Path::new("-"))?;
    let registry = prometheus::Registry::new();
    audit.register(&registry)?;
    let hosts = host::Hosts::new(audit.clone());
    let client = kube::Client::try_default().await.context("cannot find Kubernetes")?;
    let pod = api::PodName {
        namespace: client.default_namespace().into(),
        name: arguments.pod,
    };

    let gathered = hosts.clone();
    let routes = open_routes(|| true, move || [gathered.gather(), registry.gather()].concat())
        .merge(host::router(hosts.clone()));
    let listener = reweave_datapath::net::listen(&arguments.admin, "--admin").await?;
    tokio::spawn(admin::serve(listener, tls, routes, std::future::pending()));

    let serves_own_namespace = arguments.scope.contains(&pod.namespace);
    let work = controllers::run(
        client.clone(),
        pod.clone(),
        arguments.scope,
        arguments.defaults,
        hosts.clone(),
    );
    let outcome = lease::lead(client.clone(), &pod, &stop, work).await;
    hosts.retain(&[]);
    if serves_own_namespace && let Err(error) = teardown::release_if_doomed(&client, &pod.namespace).await {
        tracing::warn!("cannot see to it that this namespace could be deleted: {error:#}");
    }
    audit.flush();
    outcome
}
