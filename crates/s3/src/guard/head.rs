//! What a request's line and `Host` name.

use std::collections::BTreeMap;

use http::Request;

use crate::domains::Domains;

/// The subresources that are settings. The body of a PUT to one is a document, and not an upload.
const SETTINGS: [&str; 12] = [
    "acl",
    "cors",
    "encryption",
    "legal-hold",
    "lifecycle",
    "object-lock",
    "ownershipControls",
    "policy",
    "publicAccessBlock",
    "retention",
    "tagging",
    "versioning",
];

pub(super) struct Head {
    pub(super) host: String,
    pub(super) bucket: String,
    pub(super) key: String,
    pub(super) query: BTreeMap<String, String>,
}

impl Head {
    pub(super) fn of<B>(request: &Request<B>, domains: &Domains) -> Self {
        let host = match request.headers().get("host") {
            Some(host) => String::from_utf8_lossy(host.as_bytes()).into_owned(),
            None => String::new(),
        };
        let path = percent_encoding::percent_decode_str(request.uri().path()).decode_utf8_lossy();
        let path = path.strip_prefix('/').unwrap_or(&path);
        let (bucket, key) = match domains.bucket(&host) {
            Some(bucket) => (bucket, path),
            None => {
                let (bucket, key) = path.split_once('/').unwrap_or((path, ""));
                (bucket.to_owned(), key)
            }
        };
        let query = request.uri().query().unwrap_or_default();
        Self {
            host,
            bucket,
            key: key.into(),
            query: form_urlencoded::parse(query.as_bytes()).into_owned().collect(),
        }
    }

    pub(super) fn names_object(&self) -> bool {
        !self.key.is_empty()
    }

    /// Whether the query names a setting of the bucket or object, rather than the thing itself.
    pub(super) fn names_setting(&self) -> bool {
        SETTINGS.iter().any(|name| self.query.contains_key(*name))
    }

    /// A parameter of the query, if it is a number.
    pub(super) fn number(&self, name: &str) -> Option<u64> {
        self.query.get(name)?.parse().ok()
    }
}
