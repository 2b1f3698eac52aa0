use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    process::{Child, Command, Output, Stdio},
    sync::Arc,
    time::{Duration, Instant},
};

use futures::{StreamExt, stream};
use object_store::{
    ObjectStoreExt, RetryConfig,
    aws::{AmazonS3, AmazonS3Builder},
};
use rand::{Rng, SeedableRng, rngs::SmallRng};
use serde_json::Value;
use tempfile::TempDir;

pub(crate) const KEYS: (&str, &str) = ("tester", "tester-secret");

pub(crate) fn reweave(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_reweave"));
    command
        .args(arguments)
        .env("REWEAVE_ACCESS_KEY", KEYS.0)
        .env("REWEAVE_SECRET_KEY", KEYS.1)
        .env("REWEAVE_LOG", "error,s3s=off");
    command
}

pub(crate) fn json(output: &Output) -> Value {
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{}", String::from_utf8_lossy(&output.stderr)))
}

/// The command must fail with this status, and say each of `words`.
#[track_caller]
pub(crate) fn fails(command: &mut Command, status: i32, words: &[&str]) {
    let output = command.output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code() == Some(status) && words.iter().all(|word| said.contains(word)),
        "{}: {said}",
        output.status
    );
}

pub(crate) fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    SmallRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

pub(crate) fn chunk_files(folder: &Path) -> Vec<PathBuf> {
    let all = walkdir::WalkDir::new(folder)
        .into_iter()
        .flatten()
        .map(walkdir::DirEntry::into_path);
    all.filter(|file| file.extension().is_some_and(|kind| kind == "chunk"))
        .collect()
}

pub(crate) fn edit(file: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(file).unwrap();
    change(&mut bytes);
    fs::write(file, bytes).unwrap();
}

pub(crate) async fn eventually(what: &str, holds: impl Fn() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < Duration::from_secs(60), "never happened: {what}");
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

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

    pub(crate) fn launch(dir: Arc<TempDir>, flags: &[&str]) -> Self {
        reweave_datapath::net::install_crypto();
        let mut command = reweave(&[
            "dev",
            "-o",
            "json",
            "--s3",
            "127.0.0.1:0",
            "--admin",
            "127.0.0.1:0",
            "--dir",
        ]);
        let mut child = command
            .arg(dir.path())
            .args(flags)
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut line = String::new();
        BufReader::new(child.stdout.take().unwrap())
            .read_line(&mut line)
            .unwrap();
        let ready: Value = serde_json::from_str(&line).unwrap();
        let [s3, admin] = ["s3", "admin"].map(|name| ready[name].as_str().unwrap().to_owned());
        let builder = AmazonS3Builder::new()
            .with_endpoint(&s3)
            .with_allow_http(true)
            .with_bucket_name("bucket");
        let builder = builder
            .with_access_key_id(KEYS.0)
            .with_secret_access_key(KEYS.1)
            .with_unsigned_payload(true);
        let builder = builder.with_copy_if_not_exists(object_store::aws::S3CopyIfNotExists::Multipart);
        let store = builder
            .with_retry(RetryConfig {
                max_retries: 0,
                ..RetryConfig::default()
            })
            .build()
            .unwrap();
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
        use object_store::{aws::*, client::HttpRequestBody};
        let credential = AwsCredential {
            key_id: KEYS.0.into(),
            secret_key: KEYS.1.into(),
            token: None,
        };
        let url = format!("{}{path}", self.s3);
        let mut request = axum::http::Request::builder()
            .method(method.clone())
            .uri(&url)
            .body(HttpRequestBody::empty())
            .unwrap();
        AwsAuthorizer::new(&credential, "s3", "us-east-1")
            .try_authorize(&mut request, None)
            .unwrap();
        reqwest::Client::new()
            .request(method, url)
            .headers(request.headers().clone())
            .send()
            .await
            .unwrap()
            .status()
            .as_u16()
    }

    /// `kill -9`.
    pub(crate) fn kill(&mut self) {
        let _ = self.child.kill();
        self.child.wait().unwrap();
    }

    /// Kills the process, lets `meddle` at the folder of nodes, and starts it again.
    pub(crate) fn restart(&mut self, flags: &[&str], meddle: impl FnOnce(&Path)) {
        self.kill();
        meddle(&self.nodes());
        let objects = std::mem::take(&mut self.objects);
        *self = Self::launch(self.dir.clone(), flags);
        self.objects = objects;
    }

    pub(crate) fn nodes(&self) -> PathBuf {
        self.dir.path().join("nodes")
    }

    /// The files of a stripe, in the order of their indexes.
    pub(crate) fn chunks(&self, stripe: u64) -> Vec<PathBuf> {
        let all = walkdir::WalkDir::new(self.nodes()).into_iter().flatten();
        let mut files: Vec<_> = all
            .filter(|file| {
                file.file_name()
                    .to_string_lossy()
                    .starts_with(&format!("{stripe:016x}-"))
            })
            .collect();
        files.sort_by_key(|file| file.file_name().to_owned());
        files.into_iter().map(walkdir::DirEntry::into_path).collect()
    }

    pub(crate) fn contents(&self, stripe: u64) -> Vec<Vec<u8>> {
        self.chunks(stripe).iter().map(|file| fs::read(file).unwrap()).collect()
    }

    pub(crate) fn command(&self, arguments: &[&str]) -> Command {
        let mut command = reweave(arguments);
        command.args(["-o", "json", "--admin", &self.admin]);
        command
    }

    pub(crate) fn run(&self, arguments: &[&str]) -> Value {
        json(&self.command(arguments).output().unwrap())
    }

    pub(crate) fn health(&self) -> Value {
        self.run(&["status"])["health"].clone()
    }

    #[track_caller]
    pub(crate) fn repair(&self, flags: &[&str]) -> Value {
        let report = self.run(&[&["repair", "--wait"], flags].concat());
        assert_eq!(report["phase"], "Succeeded", "{report}");
        report
    }

    pub(crate) async fn put(&mut self, sizes: impl IntoIterator<Item = usize>) {
        let new: Vec<_> = (self
            .objects
            .keys()
            .filter_map(|key| key.strip_prefix('o')?.parse().ok())
            .max()
            .map_or(0, |last: usize| last + 1)..)
            .zip(sizes)
            .map(|(number, size)| (format!("o{number}"), noise(number as u64, size)))
            .collect();
        let put = async |(key, bytes): &(String, Vec<u8>)| {
            drop(
                self.store
                    .put(&key.as_str().into(), bytes.clone().into())
                    .await
                    .unwrap(),
            )
        };
        stream::iter(&new).for_each_concurrent(8, put).await;
        self.objects.extend(new);
    }

    pub(crate) async fn delete(&mut self, doomed: impl Fn(usize) -> bool) {
        let keys: Vec<_> = self
            .objects
            .keys()
            .filter(|key| doomed(key[1..].parse().unwrap()))
            .cloned()
            .collect();
        for key in keys {
            self.store.delete(&key.as_str().into()).await.unwrap();
            self.objects.remove(&key);
        }
    }

    /// The keys of the objects that cannot be read. The others must be right.
    pub(crate) async fn unreadable(&self) -> BTreeSet<String> {
        let mut failed = BTreeSet::new();
        for (key, bytes) in &self.objects {
            match async { self.store.get(&key.as_str().into()).await?.bytes().await }.await {
                Ok(got) => assert!(got == bytes[..], "{key}"),
                Err(_) => drop(failed.insert(key.clone())),
            }
        }
        failed
    }

    /// Every object reads back, whole and in part.
    pub(crate) async fn check(&self) {
        let check = async |(key, bytes): (&String, &Vec<u8>)| {
            let path = key.as_str().into();
            assert!(
                self.store.get(&path).await.unwrap().bytes().await.unwrap() == bytes[..],
                "{key}"
            );
            let part = bytes.len() / 3..bytes.len().min(bytes.len() / 3 + 30_001);
            if !part.is_empty() {
                assert!(
                    self.store
                        .get_range(&path, part.start as u64..part.end as u64)
                        .await
                        .unwrap()
                        == bytes[part],
                    "{key}"
                );
            }
        };
        stream::iter(&self.objects).for_each_concurrent(4, check).await;
    }
}

impl Drop for Dev {
    fn drop(&mut self) {
        self.kill();
    }
}
