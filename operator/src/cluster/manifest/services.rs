//! The agents' Services, and the buckets' names in DNS.

use k8s_openapi::{
    api::{
        core::v1::{Service, ServicePort, ServiceSpec},
        discovery::v1::{Endpoint, EndpointConditions, EndpointSlice},
    },
    apimachinery::pkg::util::intstr::IntOrString,
};
use kube::{ResourceExt, api::ObjectMeta};

use super::{
    agent::{COMPONENT, METRICS_PORT},
    metadata,
    objects::{self, service_port},
};
use crate::{
    api::{ServiceType, StorageCluster},
    change::MANAGER,
};

pub(crate) const S3: &str = "s3";
pub(crate) const BUCKETS: &str = "buckets";

pub(crate) fn of_agents(cluster: &StorageCluster) -> [Service; 2] {
    [metrics_service(cluster), s3_service(cluster)]
}

fn metrics_service(cluster: &StorageCluster) -> Service {
    let mut service = objects::headless_service(cluster, COMPONENT, vec![service_port("metrics", METRICS_PORT)]);
    service.labels_mut().insert("reweave.io/metrics".into(), "true".into());
    service
}

fn s3_service(cluster: &StorageCluster) -> Service {
    let s3 = &cluster.spec.s3;
    let port = if s3.tls_secret.is_some() {
        service_port("https", 443)
    } else {
        service_port("http", 80)
    };

    Service {
        metadata: ObjectMeta {
            annotations: Some(s3.annotations.clone()),
            ..metadata::owned(cluster, &cluster.child_name(S3), S3)
        },
        spec: Some(ServiceSpec {
            type_: Some(s3.service_type.to_string()),
            selector: Some(metadata::selector(cluster, COMPONENT)),
            ports: Some(vec![ServicePort {
                target_port: Some(IntOrString::String("s3".into())),
                ..port
            }]),
            // A load balancer gets no public address that nobody has asked for.
            ip_family_policy: (s3.service_type == ServiceType::ClusterIP).then(|| "PreferDualStack".into()),
            // A client reaches a gateway in its own zone, while that has one.
            traffic_distribution: Some("PreferClose".into()),
            ..Default::default()
        }),
        status: None,
    }
}

/// It has no selector, so its names in DNS are those that [`bucket_names`] gives it.
pub(crate) fn of_buckets(cluster: &StorageCluster) -> Service {
    Service {
        metadata: metadata::owned(cluster, &cluster.child_name(BUCKETS), BUCKETS),
        spec: Some(ServiceSpec {
            cluster_ip: Some("None".into()),
            ..Default::default()
        }),
        status: None,
    }
}

/// Gives each bucket, and the Service itself, this address. With no port, DNS lists the names for nobody.
pub(crate) fn bucket_names(
    cluster: &StorageCluster,
    number: usize,
    address: &str,
    buckets: &[&String],
) -> EndpointSlice {
    let service = cluster.child_name(BUCKETS);
    let mut metadata = metadata::owned(cluster, &format!("{service}-{number}"), BUCKETS);
    metadata.labels.get_or_insert_default().extend(metadata::string_map([
        ("kubernetes.io/service-name", &service),
        ("endpointslice.kubernetes.io/managed-by", MANAGER),
    ]));
    let endpoint = |hostname| Endpoint {
        addresses: vec![address.into()],
        hostname,
        conditions: Some(EndpointConditions {
            ready: Some(true),
            ..Default::default()
        }),
        ..Default::default()
    };
    let names = buckets.iter().map(|&bucket| Some(bucket.clone()));
    EndpointSlice {
        metadata,
        address_type: if address.contains(':') { "IPv6" } else { "IPv4" }.into(),
        endpoints: [None].into_iter().chain(names).map(endpoint).collect(),
        ports: None,
    }
}
