//! The one writer of a bucket. It makes random requests, and holds each answer to the model.
//!
//! After a write that gets no answer, it fences that write off and lists the bucket, which must be as the model has it
//! either with the write or without.

use std::{sync::Arc, time::Duration};

use rand::{Rng, RngExt, seq::IndexedRandom};
use tokio::time::sleep;

use super::{
    client::Client,
    model::{Mode, Model, NULL, Version},
};
use crate::harness::{
    s3::{Request, Response},
    secrecy::Secrecy,
};

pub(super) const KEYS: [&str; 4] = ["a", "a/b", "a/c", "d"];

pub(super) struct Owner {
    pub(super) client: Client,
    pub(super) model: Model,
    pub(super) tally: Tally,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tally {
    pub(super) writes: usize,
    pub(super) removals: usize,
    pub(super) refused_by_locks: usize,
    pub(super) in_doubt: usize,
    pub(super) rewound_keys: usize,
}

impl Owner {
    pub(super) async fn new(mut client: Client) -> Self {
        client.set("", "").await;
        Self {
            client,
            model: Model::default(),
            tally: Tally::default(),
        }
    }

    pub(super) async fn step(&mut self) {
        let rng = &mut self.client.rng;
        let longest_pause = if rng.random_ratio(1, 10) { 3000 } else { 20 };
        sleep(Duration::from_millis(rng.random_range(0..longest_pause))).await;
        let key = *KEYS.choose(rng).unwrap();
        let other = *KEYS.choose(rng).unwrap();
        let versions = self.model.versions(key);
        let version = if rng.random() {
            versions.first()
        } else {
            versions.choose(rng)
        };

        match (rng.random_range(0..40), version.cloned()) {
            (0..3, _) => self.change_settings().await,
            (3..8, _) => {
                self.write(key, self.client.request("DELETE", &format!("/{key}")), None)
                    .await
            }
            (8..10, _) => self.put_in_parts(key).await,
            (10..12, _) => self.check_listing().await,
            (12..21, Some(version)) => self.remove(key, &version).await,
            (21..25, Some(version)) => self.check_version(key, &version).await,
            (25..28, Some(version)) if self.model.mode != Mode::Off => self.copy(key, &version, other).await,
            (28..30, Some(version)) if self.model.has_lock => self.flip_hold(key, &version).await,
            _ => self.put(key).await,
        }
    }

    async fn change_settings(&mut self) {
        match self.model.mode {
            Mode::Enabled if self.model.has_lock => {}
            Mode::Enabled if self.client.rng.random_ratio(1, 5) => {
                self.client.enable_lock().await;
                self.model.has_lock = true;
            }
            Mode::Enabled => {
                self.client.set_versioning("Suspended").await;
                self.model.mode = Mode::Suspended;
            }
            Mode::Off | Mode::Suspended => self.enable_versioning().await,
        }
    }

    pub(super) async fn enable_versioning(&mut self) {
        self.client.set_versioning("Enabled").await;
        self.model.mode = Mode::Enabled;
    }

    fn new_bytes(&mut self) -> Arc<[u8]> {
        let rng = &mut self.client.rng;
        let most = *[1, 3000, 3000, 3000, 40_000].choose(rng).unwrap();
        let mut bytes = vec![0; rng.random_range(0..most)];
        rng.fill_bytes(&mut bytes);
        bytes.into()
    }

    async fn put(&mut self, key: &'static str) {
        let bytes = self.new_bytes();
        let request = self.client.request("PUT", &format!("/{key}")).body(&*bytes);
        let mut request = Secrecy::Sometimes.ask(request, &mut self.client.rng);
        if self.client.rng.random_ratio(1, 4) {
            request = request.header("if-none-match", "*");
            if self.model.current(key).is_some() {
                return assert_eq!(self.client.insist(&request).await.status, 412);
            }
        }
        self.write(key, request, Some(bytes)).await;
    }

    async fn put_in_parts(&mut self, key: &'static str) {
        let bytes = self.new_bytes();
        let client = &mut self.client;
        let start = client.request("POST", &format!("/{key}?uploads="));
        let start = Secrecy::Sometimes.ask(start, &mut client.rng);
        let started = client.insist(&start).await;
        let id = started.element("UploadId").unwrap();
        let part = client.request("PUT", &format!("/{key}?partNumber=1&uploadId={id}"));
        let stored = client.insist(&part.body(&*bytes)).await;
        let etag = stored.header("etag").unwrap();
        let list = format!(
            "<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>{etag}</ETag></Part></CompleteMultipartUpload>"
        );
        let complete = client.request("POST", &format!("/{key}?uploadId={id}")).body(list);
        self.write(key, complete, Some(bytes)).await;
    }

    async fn copy(&mut self, from: &str, version: &Version, to: &'static str) {
        let source = format!("/{}/{from}?versionId={}", self.client.bucket, version.id);
        let request = self.client.request("PUT", &format!("/{to}"));
        let request = request.header("x-amz-copy-source", source);
        match &version.bytes {
            Some(bytes) => self.write(to, request, Some(bytes.clone())).await,
            None => assert_eq!(self.client.insist(&request).await.status, 400),
        }
    }

    async fn write(&mut self, key: &'static str, request: Request, bytes: Option<Arc<[u8]>>) {
        let response = self.client.send(&request).await;
        if response.is_in_doubt() {
            return self.settle_write(key, bytes).await;
        }
        assert!(response.is_success(), "{key}: {:?}", response.element("Code"));
        match response.header("x-amz-version-id") {
            // A copy that has kept its connection alive has sent its head too soon.
            None if request.headers.contains_key("x-amz-copy-source") => self.adopt_latest(key, bytes).await,
            id => self.model.write(key, id.unwrap_or(NULL), bytes),
        }
        self.tally.writes += 1;
    }

    async fn adopt_latest(&mut self, key: &'static str, bytes: Option<Arc<[u8]>>) {
        let listing = self.client.listing().await;
        let latest = listing.iter().find(|entry| entry.key == key);
        self.model.write(key, latest.map_or(NULL, |entry| &entry.id), bytes);
        assert_eq!(listing, self.model.listing());
    }

    async fn settle_write(&mut self, key: &'static str, bytes: Option<Arc<[u8]>>) {
        self.tally.in_doubt += 1;
        self.client.fence().await;
        let is_listed_alike = self.client.listing().await == self.model.listing();
        let current = self
            .client
            .insist(&self.client.request("GET", &format!("/{key}")))
            .await;
        if !is_listed_alike || content(&current) != self.model.current(key).as_deref() {
            self.adopt_latest(key, bytes).await;
        }
        self.check_current(key).await;
    }

    pub(super) async fn remove(&mut self, key: &'static str, version: &Version) {
        let request = self.client.of_version("DELETE", key, &version.id);
        let response = self
            .client
            .insist(&request.header("x-amz-bypass-governance-retention", true))
            .await;
        // A first try that is still on its way could otherwise meet a later `null` version, or a lifted hold.
        self.client.fence().await;
        assert_eq!(response.status, if version.is_held { 403 } else { 204 });
        if version.is_held {
            self.tally.refused_by_locks += 1;
        } else {
            self.model.remove(key, &version.id);
            self.tally.removals += 1;
        }
        self.check_current(key).await;
    }

    pub(super) async fn flip_hold(&mut self, key: &'static str, version: &Version) {
        let request = self.client.hold(key, &version.id, !version.is_held);
        let response = self.client.insist(&request).await;
        self.client.fence().await;
        assert_eq!(response.status, if version.bytes.is_some() { 200 } else { 405 });
        if response.is_success() {
            self.model.hold(key, &version.id, !version.is_held);
        }
    }

    async fn check_current(&mut self, key: &str) {
        let response = self
            .client
            .insist(&self.client.request("GET", &format!("/{key}")))
            .await;
        assert!(
            content(&response) == self.model.current(key).as_deref(),
            "{key} differs"
        );
        let latest = self.model.versions(key).first();
        let is_marker = latest.is_some_and(|latest| latest.bytes.is_none());
        assert_eq!(response.header("x-amz-delete-marker").is_some(), is_marker);
        let id = latest
            .filter(|_| self.model.mode != Mode::Off)
            .map(|latest| &*latest.id);
        assert_eq!(response.header("x-amz-version-id"), id);
    }

    async fn check_version(&mut self, key: &str, version: &Version) {
        let response = self
            .client
            .insist(&self.client.of_version("GET", key, &version.id))
            .await;
        match &version.bytes {
            Some(bytes) => assert!(content(&response) == Some(bytes), "{key} {} differs", version.id),
            None => assert_eq!(response.status, 405),
        }
        let is_held = response.header("x-amz-object-lock-legal-hold") == Some("ON");
        assert_eq!(is_held, version.is_held);
    }

    async fn check_listing(&mut self) {
        let size = *[1, 3, 7, 1000].choose(&mut self.client.rng).unwrap();
        assert_eq!(self.client.pages(size).await.concat(), self.model.listing());

        let plain = self.client.insist(&self.client.request("GET", "?list-type=2")).await;
        let plain = str::from_utf8(&plain.body).unwrap();
        for key in KEYS {
            let is_listed = plain.contains(&format!("<Key>{key}</Key>"));
            assert_eq!(is_listed, self.model.current(key).is_some(), "{key}");
        }
    }

    pub(super) async fn check_all(&mut self) {
        self.check_listing().await;
        for key in KEYS {
            self.check_current(key).await;
            for version in self.model.versions(key).to_vec() {
                self.check_version(key, &version).await;
            }
        }
    }
}

fn content(response: &Response) -> Option<&[u8]> {
    assert!([200, 404].contains(&response.status), "{:?}", response.element("Code"));
    (response.status == 200).then_some(&response.body)
}
