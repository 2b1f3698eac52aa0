//! The files that the demo stores, and their way to S3 and back.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use object_store::{
    ClientOptions, ObjectStore, ObjectStoreExt,
    buffered::BufWriter,
    client::{HttpClient, HttpConnector},
    path::Path as Key,
};
use rand::{Rng, SeedableRng, rngs::SmallRng};
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};

use crate::output::progress;

pub(super) type Store = Arc<dyn ObjectStore>;

/// Goes straight to loopback, whatever proxy the environment names and whether or not there are root certificates.
#[derive(Debug)]
pub(super) struct DirectConnector;

impl HttpConnector for DirectConnector {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).build();
        client
            .map(HttpClient::new)
            .map_err(|error| object_store::Error::Generic {
                store: "S3",
                source: error.into(),
            })
    }
}

pub(super) struct Files {
    paths: Vec<PathBuf>,
    pub(super) bytes: u64,
}

impl Files {
    /// The regular files at or under `paths`. Links inside folders are not followed.
    pub(super) fn find(paths: &[PathBuf]) -> Result<Self> {
        let mut files = Self {
            paths: Vec::new(),
            bytes: 0,
        };
        for root in paths {
            let real = root
                .canonicalize()
                .with_context(|| format!("cannot read {}", root.display()))?;
            for entry in walkdir::WalkDir::new(real).sort_by_file_name() {
                let entry = entry.map_err(|error| anyhow::anyhow!("{error}"))?;
                if entry.file_type().is_file() {
                    files.bytes += entry.metadata()?.len();
                    files.paths.push(entry.into_path());
                }
            }
        }
        ensure!(
            !files.paths.is_empty(),
            "there are no files there; give a file, a folder with files, or nothing"
        );
        Ok(files)
    }

    /// Random bytes, in files from empty to 24 MiB.
    pub(super) fn generate(dir: &Path) -> Result<Self> {
        fs::create_dir(dir)?;
        let mut rng = SmallRng::seed_from_u64(0);
        let small = (0..200).map(|step| step * 211);
        let medium = (1..=40).map(|step| step * 50_000);
        let large = [24 << 20; 4];
        for (number, size) in small.chain(medium).chain(large).enumerate() {
            let mut bytes = vec![0; size];
            rng.fill_bytes(&mut bytes);
            fs::write(dir.join(number.to_string()), bytes)
                .with_context(|| format!("cannot write in {}", dir.display()))?;
        }
        Self::find(&[dir.into()])
    }

    pub(super) fn count(&self) -> u64 {
        self.paths.len() as u64
    }

    /// Does `work` for a few files at a time. Keys are numbers, so that any file name will do.
    async fn each(&self, what: &'static str, work: impl AsyncFn(Key, tokio::fs::File) -> Result<u64>) -> Result<()> {
        let bar = progress(what, self.bytes);
        let process = async |number: usize, path: &PathBuf| {
            let file = tokio::fs::File::open(path).await?;
            let bytes = work(number.to_string().into(), file).await?;
            bar.inc(bytes);
            anyhow::Ok(())
        };
        let files = stream::iter(self.paths.iter().enumerate()).map(async |(number, path)| {
            let outcome = process(number, path).await;
            outcome.with_context(|| format!("{what} {}", path.display()))
        });
        files.buffer_unordered(24).try_collect().await
    }

    pub(super) async fn upload(&self, store: &Store) -> Result<()> {
        self.each("storing", async |key, file| {
            let mut writer = BufWriter::new(store.clone(), key).with_max_concurrency(2);
            let mut reader = BufReader::with_capacity(1 << 20, file);
            let bytes = tokio::io::copy_buf(&mut reader, &mut writer).await?;
            writer.shutdown().await?;
            Ok(bytes)
        })
        .await
    }

    pub(super) async fn check(&self, store: &Store) -> Result<()> {
        self.each("checking", async |key, mut file| {
            let mut object = store.get(&key).await?.into_stream();
            let mut expected = Vec::new();
            let mut bytes = 0;
            let differs = "what came back differs from the file; did the file change?";
            while let Some(got) = object.try_next().await? {
                expected.resize(got.len(), 0);
                ensure!(file.read_exact(&mut expected).await.is_ok() && expected == got, differs);
                bytes += got.len() as u64;
            }
            ensure!(file.read(&mut [0]).await? == 0, differs);
            Ok(bytes)
        })
        .await
    }
}
