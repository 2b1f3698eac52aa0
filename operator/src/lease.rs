//! One pod leads.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use k8s_openapi::api::coordination::v1::Lease;
use kube::{Api, Client};
use kube_lease_manager::LeaseManagerBuilder;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::{api::PodName, change::MANAGER};

const LEASE_SECONDS: u64 = 15;
/// The lease is renewed this long before it would end.
const GRACE_SECONDS: u64 = 10;
const CHECK_EVERY: Duration = Duration::from_secs(3);

/// Waits for the lease, and runs `work` until `stop`. It is an error to lose the lease.
pub(crate) async fn lead(client: Client, pod: &PodName, stop: &CancellationToken, work: impl Future) -> Result<()> {
    let lease = LeaseManagerBuilder::new(client.clone(), MANAGER)
        .with_namespace(&pod.namespace)
        .with_identity(&pod.name)
        .with_duration(LEASE_SECONDS)
        .with_grace(GRACE_SECONDS)
        .build()
        .await
        .context("cannot use the lease")?;
    let (mut leading, renewing) = lease.watch().await;

    let lead = async {
        leading.wait_for(|&leading| leading).await?;
        tracing::info!("leading");
        tokio::select! {
            _ = work => bail!("the controllers have stopped"),
            _ = leading.wait_for(|&leading| !leading) => bail!("another pod has taken the lease"),
            () = until_unreachable(Api::namespaced(client, &pod.namespace)) => bail!("the API server does not answer"),
        }
    };
    let outcome = stop.run_until_cancelled(lead).await.unwrap_or(Ok(()));

    // With nobody listening, the lease is given up, so that the next pod need not wait for it to end.
    drop(leading);
    let _ = timeout(Duration::from_secs(5), renewing).await;
    outcome
}

/// The lease's manager goes on leading while it cannot renew. Two leaders would depose each other for ever.
async fn until_unreachable(leases: Api<Lease>) {
    let next_answer = async || {
        sleep(CHECK_EVERY).await;
        while !matches!(timeout(CHECK_EVERY, leases.get(MANAGER)).await, Ok(Ok(_))) {
            sleep(CHECK_EVERY / 3).await;
        }
    };
    while timeout(Duration::from_secs(LEASE_SECONDS), next_answer()).await.is_ok() {}
}
