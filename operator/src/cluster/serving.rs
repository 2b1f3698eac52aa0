//! Whether clients can reach S3: through the Service, and by each bucket's own host name.
//!
//! AWS's Go and JavaScript SDKs put the bucket in the host name, and no variable tells them not to. So a second
//! Service gives each Bucket a name in DNS, which leads to the first.

use std::{collections::BTreeSet, io::ErrorKind, net::SocketAddr, time::Duration};

use k8s_openapi::api::{core::v1::Pod, discovery::v1::EndpointSlice};
use kube::ResourceExt;
use tokio::{
    net::{TcpStream, lookup_host},
    time::timeout,
};

use super::{
    manifest::{
        agent,
        metadata::is_of,
        pod::has_argument,
        services::{self, BUCKETS, S3},
    },
    observed::{Observed, Probes},
    plan::{Context, Plan},
    pods::{changed_at, is_ready},
    secrets,
};
use crate::{
    api::StorageCluster,
    change::Change,
    problem::{Problem, Reason},
};

/// A slice has at most 1000 endpoints, and one is the Service's own.
const BUCKETS_PER_SLICE: usize = 999;
/// After this, a refused connection is more likely a network policy's doing than a proxy that lags.
const PROXIES_FOLLOW_WITHIN: Duration = Duration::from_secs(30);
const PROBE_TIMEOUT: Duration = Duration::from_secs(1);

impl Probes {
    pub(super) async fn run(cluster: &StorageCluster, observed: &Observed) -> Self {
        let mut probes = Self::default();
        let Some(address) = service_address(cluster, observed) else {
            return probes;
        };
        if has_just_begun_to_serve(observed) {
            let connected = timeout(PROBE_TIMEOUT, TcpStream::connect(address)).await;
            probes.is_refused = matches!(connected, Ok(Err(error)) if error.kind() == ErrorKind::ConnectionRefused);
        }
        // An answer that there is no such name would be cached, so it is not asked for before the slice exists.
        let has_slice = slices(observed, BUCKETS).next().is_some();
        if has_slice && published_endpoint(cluster).is_none() {
            let lookup = lookup_host((cluster.service_host(BUCKETS), address.port()));
            if let Ok(Ok(mut found)) = timeout(PROBE_TIMEOUT, lookup).await {
                probes.do_names_resolve = found.any(|one| one == address);
            }
        }
        probes
    }
}

fn has_just_begun_to_serve(observed: &Observed) -> bool {
    let first_ready = agent_pods(observed)
        .filter(|pod| is_ready(pod))
        .filter_map(changed_at)
        .min();
    first_ready.is_some_and(|at| observed.now < at + PROXIES_FOLLOW_WITHIN)
}

fn agent_pods(observed: &Observed) -> impl Iterator<Item = &Pod> {
    observed.pods.values().filter(|pod| is_of(*pod, agent::COMPONENT))
}

/// Kubernetes gives those that it makes the labels of their Service.
fn slices<'a>(observed: &'a Observed, component: &'a str) -> impl Iterator<Item = &'a EndpointSlice> {
    observed.slices.values().filter(move |slice| is_of(*slice, component))
}

fn service_address(cluster: &StorageCluster, observed: &Observed) -> Option<SocketAddr> {
    let spec = observed.services.get(&cluster.child_name(S3))?.spec.as_ref()?;
    let port = spec.ports.as_ref()?.first()?.port.try_into().ok()?;
    Some(SocketAddr::new(spec.cluster_ip.as_ref()?.parse().ok()?, port))
}

pub(super) fn why_not_serving(Context { cluster, observed, .. }: &Context) -> Option<Problem> {
    let mut endpoints = slices(observed, S3).flat_map(|slice| &slice.endpoints);
    let has_endpoint = endpoints.any(|endpoint| {
        endpoint
            .conditions
            .as_ref()
            .is_some_and(|state| state.ready == Some(true))
    });
    let message = format!("Service {} leads to no agent yet", cluster.child_name(S3));
    (!has_endpoint || observed.probes.is_refused).then(|| Problem::new(Reason::NoEndpoints, message))
}

/// A name in a slice is a single label, so a bucket with a dot gets none.
pub(crate) fn can_have_name(bucket: &str) -> bool {
    !bucket.contains('.')
}

pub(super) fn name_buckets(Context { cluster, observed, .. }: &Context, plan: &mut Plan) {
    let service = services::of_buckets(cluster);
    let found = observed.services.get(&service.name_any());
    plan.change(Change::apply(service, found));
    let Some(address) = service_address(cluster, observed) else {
        return;
    };

    let buckets = Vec::from_iter(observed.buckets.iter().filter(|bucket| can_have_name(bucket)));
    let mut groups = Vec::from_iter(buckets.chunks(BUCKETS_PER_SLICE));
    if groups.is_empty() {
        groups.push(&[]);
    }
    let mut needless = Vec::from_iter(slices(observed, BUCKETS));
    for (number, group) in groups.into_iter().enumerate() {
        let slice = services::bucket_names(cluster, number, &address.ip().to_string(), group);
        let found = observed.slices.get(&slice.name_any());
        needless.retain(|other| other.metadata.name != slice.metadata.name);
        plan.change(Change::apply(slice, found));
    }
    plan.change(needless.into_iter().filter_map(Change::delete));
}

pub(super) fn named_buckets(observed: &Observed) -> BTreeSet<String> {
    let endpoints = slices(observed, BUCKETS).flat_map(|slice| &slice.endpoints);
    endpoints.filter_map(|endpoint| endpoint.hostname.clone()).collect()
}

fn published_endpoint(cluster: &StorageCluster) -> Option<&String> {
    cluster.status.as_ref()?.bucket_endpoint.as_ref()
}

/// Clients are told of it only if it serves them all at least as well as the Service's own name does.
pub(super) fn bucket_endpoint(Context { cluster, observed, .. }: &Context, valid: bool) -> Option<String> {
    if !valid {
        return published_endpoint(cluster).cloned();
    }
    let s3 = &cluster.spec.s3;
    let host = cluster.service_host(BUCKETS);
    let is_certified = |name: &String| {
        let certificate = observed
            .secrets
            .get(name)
            .and_then(|secret| secrets::certificate(secret).ok());
        certificate.is_some_and(|certificate| certificate.names(&host) && certificate.names(&format!("bucket.{host}")))
    };
    // An agent that does not know the domain would take the start of a key for the bucket.
    let flag = agent::bucket_domain_flag(cluster);
    let do_agents_know =
        agent_pods(observed).all(|pod| pod.spec.as_ref().is_some_and(|spec| has_argument(spec, &flag)));
    let works = published_endpoint(cluster).is_some() || (observed.probes.do_names_resolve && do_agents_know);
    (works && s3.endpoint.is_none() && s3.tls_secret.as_ref().is_none_or(is_certified)).then(|| cluster.s3_url(&host))
}
