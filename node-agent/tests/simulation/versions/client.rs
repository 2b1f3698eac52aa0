//! S3's requests about versions, sent to any gateway.

use std::time::Duration;

use rand::{rngs::SmallRng, seq::IndexedRandom};
use tokio::time::sleep;

use super::model::Entry;
use crate::harness::{
    clients::GATEWAYS,
    network::Host,
    s3::{Request, Response, element, root_key},
};

pub(super) struct Client {
    pub(super) host: Host,
    pub(super) bucket: String,
    pub(super) rng: SmallRng,
}

/// In the order of the reply.
fn entries(xml: &str) -> Vec<Entry> {
    let xml = xml.replace("<DeleteMarker>", "<Version><DeleteMarker>");
    let entry = |xml: &str| Entry {
        key: element(xml, "Key").unwrap().into(),
        id: element(xml, "VersionId").unwrap().into(),
        is_marker: xml.starts_with("<DeleteMarker>"),
        is_latest: element(xml, "IsLatest").unwrap() == "true",
    };
    xml.split("<Version>").skip(1).map(entry).collect()
}

impl Client {
    /// `rest` follows the bucket's name.
    pub(super) fn request(&self, method: &'static str, rest: &str) -> Request {
        Request::new(method, format!("/{}{rest}", self.bucket))
    }

    pub(super) fn of_version(&self, method: &'static str, key: &str, id: &str) -> Request {
        self.request(method, &format!("/{key}?versionId={id}"))
    }

    pub(super) fn hold(&self, key: &str, id: &str, is_on: bool) -> Request {
        let status = if is_on { "ON" } else { "OFF" };
        self.request("PUT", &format!("/{key}?legal-hold=&versionId={id}"))
            .body(format!("<LegalHold><Status>{status}</Status></LegalHold>"))
    }

    pub(super) async fn send(&mut self, request: &Request) -> Response {
        let gateway = GATEWAYS.choose(&mut self.rng).unwrap();
        request.send(&self.host, gateway, &root_key()).await
    }

    /// For a request that may be carried out twice.
    pub(super) async fn insist(&mut self, request: &Request) -> Response {
        for _ in 0..300 {
            let response = self.send(request).await;
            if !response.is_in_doubt() {
                return response;
            }
            sleep(Duration::from_secs(1)).await;
        }
        panic!("{} {} never got an answer", request.method, request.target);
    }

    pub(super) async fn set(&mut self, rest: &str, xml: &str) {
        let response = self.insist(&self.request("PUT", rest).body(xml)).await;
        assert!(response.is_success(), "{rest}: {:?}", response.element("Code"));
    }

    pub(super) async fn set_versioning(&mut self, status: &str) {
        let xml = format!("<VersioningConfiguration><Status>{status}</Status></VersioningConfiguration>");
        self.set("?versioning=", &xml).await;
    }

    pub(super) async fn enable_lock(&mut self) {
        let xml = "<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled></ObjectLockConfiguration>";
        self.set("?object-lock=", xml).await;
    }

    /// Each commit requires its bucket to be as it was, so after this none that is still on its way can be made.
    pub(super) async fn fence(&mut self) {
        self.set("?tagging=", "<Tagging><TagSet></TagSet></Tagging>").await;
    }

    /// Each page's entries.
    pub(super) async fn pages(&mut self, size: usize) -> Vec<Vec<Entry>> {
        let mut pages = Vec::new();
        let mut query = format!("?max-keys={size}&versions=");
        loop {
            let page = self.insist(&self.request("GET", &query)).await;
            assert!(page.is_success(), "{:?}", page.element("Code"));
            pages.push(entries(str::from_utf8(&page.body).unwrap()));
            let Some(key) = page.element("NextKeyMarker") else {
                return pages;
            };
            let key = key.replace('/', "%2F");
            let id = page.element("NextVersionIdMarker").unwrap();
            query = format!("?key-marker={key}&max-keys={size}&version-id-marker={id}&versions=");
        }
    }

    pub(super) async fn listing(&mut self) -> Vec<Entry> {
        self.pages(1000).await.concat()
    }
}
