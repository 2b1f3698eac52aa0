//! Which bucket a request's host names.

use std::sync::Arc;

use s3s::{
    S3Result,
    host::{S3Host, VirtualHost},
};

/// The domains under which `BUCKET.DOMAIN` names a bucket. Any other host, such as a Service's name, is path-style.
#[derive(Clone)]
pub(crate) struct Domains(Arc<[String]>);

impl Domains {
    pub(crate) fn new(domains: &[String]) -> Self {
        Self(domains.iter().map(|domain| domain.to_ascii_lowercase()).collect())
    }

    pub(crate) fn bucket(&self, host: &str) -> Option<String> {
        let without_port = host.rsplit_once(':').map_or(host, |(name, _port)| name);
        let name = without_port.to_ascii_lowercase();
        if self.0.contains(&name) {
            return None;
        }
        // Of domains that lie under one another, the longest counts.
        let bucket_under = |domain: &String| name.strip_suffix(domain.as_str())?.strip_suffix('.');
        let bucket = self
            .0
            .iter()
            .filter_map(bucket_under)
            .min_by_key(|bucket| bucket.len())?;
        Some(bucket.into())
    }
}

impl S3Host for Domains {
    fn parse_host_header<'a>(&'a self, host: &'a str) -> S3Result<VirtualHost<'a>> {
        Ok(match self.bucket(host) {
            Some(bucket) => VirtualHost::new(host).with_bucket(bucket),
            None => VirtualHost::new(host),
        })
    }
}
