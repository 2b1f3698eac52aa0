//! A real cluster in a child process.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::Arc,
    time::Duration,
};

use futures::{StreamExt, stream};
use object_store::{
    ClientOptions, ObjectStoreExt, RetryConfig,
    aws::{AmazonS3, AmazonS3Builder, AwsAuthorizer, AwsCredential, S3CopyIfNotExists},
    client::HttpRequestBody,
};
use serde_json::Value;
use tempfile::TempDir;

use super::{
    command::{ACCESS_KEY, SECRET_KEY, json_output, reweave, string},
    files::{noise, stripe_of},
};

/// `reweave dev` with a bucket, and what has been stored in it.
pub(crate) struct Dev {
    child: Child,
    pub(crate) dir: Arc<TempDir>,
    pub(crate) admin: String,
    pub(crate) s3: String,
    pub(crate) store: AmazonS3,
    pub(crate) objects: BTreeMap<String, Vec<u8>>,
}

impl Dev {
    pub(crate) async fn start(flags: &[&str]) -> Self {
        let dev = Self::launch(Arc::new(tempfile::tempdir().unwrap()), flags);
        assert_eq!(dev.signed(reqwest::Method::PUT, "/bucket").await, 200);
        dev
    }

    /// On whatever `dir` holds, and without making the bucket.
    pub(crate) fn launch(dir: Arc<TempDir>, flags: &[&str]) -> Self {
        reweave_datapath::net::install_crypto();
        let mut child = reweave(&["dev", "-o", "json"])
            .args(["--s3", "127.0.0.1:0", "--admin", "127.0.0.1:0", "--dir"])
            .arg(dir.path())
            .args(flags)
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();

        let mut line = String::new();
        let mut stdout = BufReader::new(child.stdout.take().unwrap());
        stdout.read_line(&mut line).unwrap();
        let ready: Value = serde_json::from_str(&line).unwrap();
        let admin = string(&ready["admin"]);
        let s3 = string(&ready["s3"]);
        let store = s3_client(&s3);
        Self {
            child,
            dir,
            admin,
            s3,
            store,
            objects: BTreeMap::new(),
        }
    }

    /// Sends a request with no body, and returns its status.
    pub(crate) async fn signed(&self, method: reqwest::Method, path: &str) -> u16 {
        self.send(method, path, "").await.status().as_u16()
    }

    pub(crate) async fn send(&self, method: reqwest::Method, path: &str, body: &'static str) -> reqwest::Response {
        self.send_with(method, path, &[], body).await
    }

    pub(crate) async fn send_with(
        &self,
        method: reqwest::Method,
        path: &str,
        headers: &[(String, &str)],
        body: &'static str,
    ) -> reqwest::Response {
        let credential = AwsCredential {
            key_id: ACCESS_KEY.into(),
            secret_key: SECRET_KEY.into(),
            token: None,
        };
        let url = format!("{}{path}", self.s3);
        let mut head = axum::http::Request::builder().method(method.clone()).uri(&url);
        for (name, value) in headers {
            head = head.header(name, *value);
        }
        let mut request = head.body(HttpRequestBody::from(body.to_owned())).unwrap();
        AwsAuthorizer::new(&credential, "s3", "us-east-1")
            .try_authorize(&mut request, None)
            .unwrap();

        let signed = reqwest::Client::new()
            .request(method, url)
            .headers(request.headers().clone());
        signed.body(body).send().await.unwrap()
    }

    /// Returns the reply's status.
    pub(crate) async fn set_versioning(&self, is_enabled: bool) -> u16 {
        let setting = if is_enabled {
            "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>"
        } else {
            "<VersioningConfiguration><Status>Suspended</Status></VersioningConfiguration>"
        };
        let reply = self.send(reqwest::Method::PUT, "/bucket?versioning", setting).await;
        reply.status().as_u16()
    }

    /// `kill -9`.
    pub(crate) fn kill(&mut self) {
        let _ = self.child.kill();
        self.child.wait().unwrap();
    }

    pub(crate) fn restart(&mut self, flags: &[&str]) {
        self.restart_after(flags, |_| {});
    }

    /// Kills the process, lets `change` work on the folder of nodes, and starts it again.
    pub(crate) fn restart_after(&mut self, flags: &[&str], change: impl FnOnce(&Path)) {
        self.kill();
        change(&self.nodes());
        let objects = std::mem::take(&mut self.objects);
        *self = Self::launch(self.dir.clone(), flags);
        self.objects = objects;
    }

    pub(crate) fn nodes(&self) -> PathBuf {
        self.dir.path().join("nodes")
    }

    /// The files of the stripe with this ordinal, in the order of their indexes.
    pub(crate) fn chunks(&self, ordinal: u64) -> Vec<PathBuf> {
        let all = walkdir::WalkDir::new(self.nodes()).into_iter().flatten();
        let mut files: Vec<_> = all
            .filter(|file| stripe_of(file.path()).is_some_and(|stripe| stripe.ordinal() == ordinal))
            .collect();
        files.sort_by_key(|file| file.file_name().to_owned());
        files.into_iter().map(walkdir::DirEntry::into_path).collect()
    }

    pub(crate) fn contents(&self, ordinal: u64) -> Vec<Vec<u8>> {
        self.chunks(ordinal)
            .iter()
            .map(|file| fs::read(file).unwrap())
            .collect()
    }

    pub(crate) fn command(&self, arguments: &[&str]) -> Command {
        let mut command = reweave(arguments);
        command.args(["-o", "json", "--admin", &self.admin]);
        command
    }

    pub(crate) fn run(&self, arguments: &[&str]) -> Value {
        json_output(&mut self.command(arguments))
    }

    pub(crate) fn status(&self) -> Value {
        self.run(&["status"])
    }

    pub(crate) fn health(&self) -> Value {
        self.status()["health"].clone()
    }

    pub(crate) fn node_reports(&self) -> Vec<Value> {
        self.status()["nodes"].as_array().unwrap().clone()
    }

    pub(crate) async fn metrics(&self) -> String {
        let response = reqwest::get(format!("{}/metrics", self.admin)).await.unwrap();
        response.text().await.unwrap()
    }

    /// For a command that is to use this cluster's own S3.
    pub(crate) fn aws_variables(&self) -> [(&str, &str); 3] {
        [
            ("AWS_ENDPOINT_URL", &self.s3),
            ("AWS_ACCESS_KEY_ID", ACCESS_KEY),
            ("AWS_SECRET_ACCESS_KEY", SECRET_KEY),
        ]
    }

    pub(crate) async fn page(&self) -> String {
        let request = reqwest::Client::new().get(&self.admin);
        let response = request.basic_auth(ACCESS_KEY, Some(SECRET_KEY)).send().await.unwrap();
        response.text().await.unwrap()
    }

    /// Runs a job, which must succeed, and returns its report.
    #[track_caller]
    pub(crate) fn job(&self, arguments: &[&str]) -> Value {
        let report = self.run(&[arguments, &["--wait"]].concat());
        assert_eq!(report["phase"], "Succeeded", "{report}");
        report
    }

    #[track_caller]
    pub(crate) fn repair(&self, flags: &[&str]) -> Value {
        self.job(&[&["repair"], flags].concat())
    }

    /// Stores an object of each size. Their keys are `o0`, `o1` and so on, from after the highest in use.
    pub(crate) async fn put(&mut self, sizes: impl IntoIterator<Item = usize>) {
        let highest = self.objects.keys().filter_map(|key| number_of(key)).max();
        let first = highest.map_or(0, |number| number + 1);
        let mut new = Vec::new();
        for (number, size) in (first..).zip(sizes) {
            new.push((format!("o{number}"), noise(number as u64, size)));
        }

        let put = async |(key, bytes): &(String, Vec<u8>)| {
            let path = key.as_str().into();
            self.store.put(&path, bytes.clone().into()).await.unwrap();
        };
        stream::iter(&new).for_each_concurrent(8, put).await;
        self.objects.extend(new);
    }

    pub(crate) async fn get(&self, key: &str) -> object_store::Result<Vec<u8>> {
        let object = self.store.get(&key.into()).await?;
        Ok(object.bytes().await?.into())
    }

    /// Deletes the objects whose numbers are chosen.
    pub(crate) async fn delete(&mut self, is_chosen: impl Fn(usize) -> bool) {
        let keys: Vec<String> = self.objects.keys().cloned().collect();
        for key in keys {
            if is_chosen(number_of(&key).unwrap()) {
                self.store.delete(&key.as_str().into()).await.unwrap();
                self.objects.remove(&key);
            }
        }
    }

    /// The keys of the objects that cannot be read. The others must be right.
    pub(crate) async fn unreadable(&self) -> BTreeSet<String> {
        let key_if_failed = async |(key, bytes): (&String, &Vec<u8>)| match self.get(key).await {
            Ok(got) => {
                assert!(got == *bytes, "{key}");
                None
            }
            Err(_) => Some(key.clone()),
        };
        let reads = stream::iter(&self.objects).map(key_if_failed).buffer_unordered(8);
        reads.filter_map(std::future::ready).collect().await
    }

    /// Every object reads back, whole and in part.
    pub(crate) async fn check(&self) {
        let objects = stream::iter(&self.objects);
        objects
            .for_each_concurrent(4, |(key, bytes)| self.check_object(key, bytes))
            .await;
    }

    async fn check_object(&self, key: &str, bytes: &[u8]) {
        assert!(self.get(key).await.unwrap() == bytes, "{key}");

        let start = bytes.len() / 3;
        let end = bytes.len().min(start + 30_001);
        if start < end {
            let part = self.store.get_range(&key.into(), start as u64..end as u64).await;
            assert!(part.unwrap() == bytes[start..end], "{key}");
        }
    }
}

impl Drop for Dev {
    fn drop(&mut self) {
        self.kill();
    }
}

fn number_of(key: &str) -> Option<usize> {
    key.strip_prefix('o')?.parse().ok()
}

fn s3_client(endpoint: &str) -> AmazonS3 {
    let no_retries = RetryConfig {
        max_retries: 0,
        ..RetryConfig::default()
    };
    // The default limits a whole request, and one test stalls a download for as long as a compaction takes.
    let patient = ClientOptions::new().with_timeout(Duration::from_secs(180));
    AmazonS3Builder::new()
        .with_client_options(patient)
        .with_endpoint(endpoint)
        .with_allow_http(true)
        .with_bucket_name("bucket")
        .with_access_key_id(ACCESS_KEY)
        .with_secret_access_key(SECRET_KEY)
        .with_unsigned_payload(true)
        .with_copy_if_not_exists(S3CopyIfNotExists::Multipart)
        .with_retry(no_retries)
        .build()
        .unwrap()
}
