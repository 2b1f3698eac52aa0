//! One S3 client with a bucket of its own. It sends each request to any gateway, and knows what each key may hold.
//!
//! A write that gets no answer may happen at any later time. So each value that such a write had stays possible.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use rand::{Rng, RngExt, rngs::SmallRng, seq::IndexedRandom};
use reweave_catalog::records::Right;
use reweave_control::{Control, KeySpec};
use reweave_types::RootKey;
use tokio::time::sleep;

use super::{
    clients::GATEWAYS,
    network::Host,
    s3::{Request, Response, root_key},
    secrecy::Secrecy,
};

const KEYS: [&str; 5] = ["a", "b", "c/d", "c/e", "f"];

/// `None` is the absence of an object.
type Value = Option<Arc<[u8]>>;

#[derive(Default)]
struct Register {
    acknowledged: Value,
    in_doubt: Vec<Value>,
}

impl Register {
    fn possible(&self) -> impl Iterator<Item = &Value> {
        self.in_doubt.iter().chain([&self.acknowledged])
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Tally {
    pub(crate) writes: usize,
    pub(crate) reads: usize,
    pub(crate) copies: usize,
    pub(crate) revocations: usize,
    pub(crate) deleted_buckets: usize,
    pub(crate) in_doubt: usize,
}

pub(crate) struct Tenant {
    host: Host,
    /// The coordinator of the moment.
    control: Arc<Mutex<Control>>,
    rng: SmallRng,
    secrecy: Secrecy,
    /// Its bucket has the host's name and this number.
    life: usize,
    key: RootKey,
    key_name: String,
    registers: BTreeMap<&'static str, Register>,
    pub(crate) tally: Tally,
}

impl Tenant {
    pub(crate) async fn new(host: Host, control: Arc<Mutex<Control>>, rng: SmallRng, secrecy: Secrecy) -> Self {
        let mut tenant = Self {
            host,
            control,
            rng,
            secrecy,
            life: 0,
            key: root_key(),
            key_name: String::new(),
            registers: BTreeMap::new(),
            tally: Tally::default(),
        };
        tenant.make_bucket().await;
        tenant
    }

    fn bucket(&self) -> String {
        format!("{}-{}", self.host.name, self.life)
    }

    fn path(&self, key: &str) -> String {
        format!("/{}/{key}", self.bucket())
    }

    async fn send_as(&mut self, key: &RootKey, request: &Request) -> Response {
        let gateway = GATEWAYS.choose(&mut self.rng).unwrap();
        let response = request.send(&self.host, gateway, key).await;
        self.tally.in_doubt += usize::from(response.is_in_doubt());
        response
    }

    async fn send(&mut self, request: &Request) -> Response {
        self.send_as(&self.key.clone(), request).await
    }

    async fn make_bucket(&mut self) {
        let create = Request::new("PUT", format!("/{}", self.bucket()));
        while !self.send_as(&root_key(), &create).await.is_success() {
            sleep(Duration::from_secs(1)).await;
        }
        self.registers = KEYS.map(|key| (key, Register::default())).into();
    }

    pub(crate) async fn step(&mut self) {
        let longest_pause = if self.rng.random_ratio(1, 6) { 4000 } else { 20 };
        sleep(Duration::from_millis(self.rng.random_range(0..longest_pause))).await;
        let key = *KEYS.choose(&mut self.rng).unwrap();
        let other = *KEYS.choose(&mut self.rng).unwrap();
        match self.rng.random_range(0..40) {
            0..12 => self.put(key).await,
            12..22 => drop(self.get(key).await),
            22..26 => self.write(key, Request::new("DELETE", self.path(key)), None).await,
            26..36 if key != other => self.copy(other, key).await,
            36..38 => self.revoke_key(key).await,
            38 => self.delete_bucket().await,
            _ => self.put_in_parts(key).await,
        }
    }

    fn new_value(&mut self) -> Arc<[u8]> {
        let most = *[1, 3000, 3000, 3000, 80_000].choose(&mut self.rng).unwrap();
        let mut bytes = vec![0; self.rng.random_range(0..most)];
        self.rng.fill_bytes(&mut bytes);
        self.secrecy.mark(&mut bytes);
        bytes.into()
    }

    /// A request that makes an object, or starts an upload.
    fn making(&mut self, method: &'static str, target: String) -> Request {
        self.secrecy.ask(Request::new(method, target), &mut self.rng)
    }

    fn note(&mut self, key: &'static str, response: &Response, value: Value) {
        let register = self.registers.get_mut(key).unwrap();
        if response.is_in_doubt() {
            register.in_doubt.push(value);
            return;
        }
        assert!(
            response.is_success(),
            "a write of {key} was refused: {:?}",
            response.element("Code")
        );
        register.acknowledged = value;
        self.tally.writes += 1;
    }

    async fn write(&mut self, key: &'static str, request: Request, value: Value) {
        let response = self.send(&request).await;
        self.note(key, &response, value);
    }

    async fn put(&mut self, key: &'static str) {
        let value = self.new_value();
        let request = self.making("PUT", self.path(key)).body(&*value);
        if self.rng.random_ratio(3, 4) {
            return self.write(key, request, Some(value)).await;
        }
        let response = self.send(&request.header("if-none-match", "*")).await;
        let may_be = |exists| self.registers[key].possible().any(|value| value.is_some() == exists);
        if response.status == 412 {
            return assert!(may_be(true), "a condition failed on {key}, which is absent");
        }
        assert!(
            may_be(false) || response.is_in_doubt(),
            "a condition let {key} be replaced"
        );
        self.note(key, &response, Some(value));
    }

    /// Of one part, which is uploaded.
    async fn put_in_parts(&mut self, key: &'static str) {
        let value = self.new_value();
        self.in_one_part(key, |part| part.body(&*value), value.clone()).await;
    }

    async fn in_one_part(&mut self, key: &'static str, fill: impl FnOnce(Request) -> Request, value: Arc<[u8]>) {
        let path = self.path(key);
        let start = self.making("POST", format!("{path}?uploads="));
        let started = self.send(&start).await;
        let Some(id) = started.element("UploadId") else { return };
        let part = fill(Request::new("PUT", format!("{path}?partNumber=1&uploadId={id}")));
        let stored = self.send(&part).await;
        let Some(etag) = stored.header("etag").or(stored.element("ETag")) else {
            return assert!(stored.is_in_doubt(), "{stored:?}");
        };
        let list = format!(
            "<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>{etag}</ETag></Part></CompleteMultipartUpload>"
        );
        let complete = Request::new("POST", format!("{path}?uploadId={id}")).body(list);
        self.write(key, complete, Some(value)).await;
    }

    /// Whole, or a range of it as a part. A copy that is in doubt may read its source at any later time, so it names the
    /// version that it wants.
    async fn copy(&mut self, from: &'static str, to: &'static str) {
        let source = &self.registers[from];
        let Some(value) = source.acknowledged.clone().filter(|_| source.in_doubt.is_empty()) else {
            return;
        };
        let path = self.path(from);
        let writes = self.tally.writes;
        if value.is_empty() || self.rng.random_ratio(2, 3) {
            let request = self.making("PUT", self.path(to)).header("x-amz-copy-source", path);
            let request = request.header("x-amz-copy-source-if-match", self.etag_of(from).await);
            let response = self.send(&request).await;
            if response.status != 412 {
                self.note(to, &response, Some(value));
            }
        } else {
            let first = self.rng.random_range(0..value.len());
            let last = self.rng.random_range(first..value.len());
            let range = format!("bytes={first}-{last}");
            let fill = |part: Request| {
                part.header("x-amz-copy-source", path)
                    .header("x-amz-copy-source-range", range)
            };
            self.in_one_part(to, fill, value[first..=last].into()).await;
        }
        self.tally.copies += self.tally.writes - writes;
    }

    async fn etag_of(&mut self, key: &'static str) -> String {
        let response = self.get(key).await;
        response.header("etag").unwrap_or("\"unknown\"").into()
    }

    async fn get(&mut self, key: &'static str) -> Response {
        let response = self.send(&Request::new("GET", self.path(key))).await;
        if !response.is_in_doubt() {
            assert!([200, 404].contains(&response.status), "{:?}", response.element("Code"));
            let got = (response.status == 200).then_some(&response.body[..]);
            let is_possible = self.registers[key].possible().any(|value| value.as_deref() == got);
            assert!(
                is_possible,
                "{} gave {:?} bytes, which it cannot hold",
                self.path(key),
                got.map(<[u8]>::len)
            );
            self.tally.reads += 1;
        }
        response
    }

    /// Every gateway must refuse `key` at once, whatever it is asked.
    async fn expect_refusals(&mut self, key: &RootKey, name: &str, status: u16) {
        for gateway in GATEWAYS {
            let method = *["GET", "PUT", "DELETE"].choose(&mut self.rng).unwrap();
            let body = if method == "PUT" { "refused" } else { "" };
            let response = Request::new(method, self.path(name))
                .body(body)
                .send(&self.host, gateway, key)
                .await;
            self.tally.in_doubt += usize::from(response.is_in_doubt());
            assert!(
                response.status == status || response.is_in_doubt(),
                "{method} got {response:?}"
            );
        }
    }

    /// Goes on with a new key.
    async fn revoke_key(&mut self, name: &'static str) {
        let control = self.control.lock().clone();
        let old = std::mem::replace(&mut self.key, root_key());
        if old != root_key() && control.delete_key(&self.key_name).await.is_ok() {
            self.expect_refusals(&old, name, 403).await;
            self.tally.revocations += 1;
        }
        let spec = KeySpec {
            grants: [(self.bucket(), Right::Write)].into(),
            ..KeySpec::default()
        };
        self.key_name = format!("key-{}", self.rng.random::<u32>());
        if let Ok((key, _)) = control.put_key(&self.key_name, spec).await {
            self.key = RootKey {
                access_key: key.access_key,
                secret_key: key.secret_key.unwrap().0,
            };
        }
    }

    /// Goes on with a new one, of the same name unless some request may yet reach that.
    async fn delete_bucket(&mut self) {
        let doubts = self.tally.in_doubt;
        for key in KEYS {
            self.write(key, Request::new("DELETE", self.path(key)), None).await;
        }
        let delete = Request::new("DELETE", format!("/{}", self.bucket()));
        let is_deleted = self.send_as(&root_key(), &delete).await.is_success();
        if is_deleted {
            self.expect_refusals(&self.key.clone(), KEYS[0], 404).await;
            self.tally.deleted_buckets += 1;
        }
        let is_quiet = self.tally.in_doubt == doubts && self.registers.values().all(|one| one.in_doubt.is_empty());
        if !is_deleted || !is_quiet || self.rng.random() {
            self.life += 1;
            self.key = root_key();
        }
        self.make_bucket().await;
    }

    /// In a sound cluster.
    pub(crate) async fn check_all(&mut self) {
        for key in KEYS {
            assert!(!self.get(key).await.is_in_doubt(), "{} cannot be read", self.path(key));
        }
    }
}
