//! Makes a large catalogue quickly: it gives the first object of the bucket `data`, which is small, many more names.
//! Each has the records that an upload would have left, and all have the same bytes.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use clap::Parser;
use futures::{StreamExt, TryStreamExt, stream};
use reweave_catalog::{
    Batch, Catalog, Embedded, Span,
    records::{Body, Bucket, NamePage, ObjectKey, StoredObject},
};
use reweave_datapath::net::Credentials;

/// As a gateway fills them.
const NAMES_PER_PAGE: usize = 24;
const OBJECTS_PER_BATCH: usize = 4 * NAMES_PER_PAGE;
const CALLS: usize = 64;

#[derive(Parser)]
struct Arguments {
    /// A catalogue's URL, or without --tls-dir a redb file
    catalog: String,
    #[arg(long)]
    tls_dir: Option<PathBuf>,
    #[arg(long)]
    objects: usize,
}

#[tokio::main]
async fn main() -> Result<()> {
    let arguments = Arguments::parse();
    reweave_datapath::net::install_crypto();
    let catalog = match &arguments.tls_dir {
        Some(dir) => Credentials::from_dir(dir)?.catalog(&arguments.catalog)?,
        None => Catalog::new(Embedded::open(arguments.catalog.as_ref())?),
    };

    let bucket = catalog.get::<Bucket>(&"data".into()).await?.context("no bucket")?;
    let objects = Span::under::<StoredObject>(&bucket.id);
    let first = catalog.page::<StoredObject>(&objects, 1).await?.pop();
    let object = first.context("no object")?.record;
    let Body::Inline(extent) = object.body else {
        bail!("the first object is not a small one");
    };

    let batch_from = |first: usize| {
        let numbers = first..arguments.objects.min(first + OBJECTS_PER_BATCH);
        let mut batch = Batch::default();
        for number in numbers {
            batch = batch.put(&ObjectKey::current(bucket.id, &format!("clone/{number:08}")), &object);
        }
        let keys: Vec<_> = batch.writes.iter().map(|(key, _)| key.clone()).collect();
        for keys in keys.chunks(NAMES_PER_PAGE) {
            batch = batch.and(NamePage::link(extent.stripe, keys.iter().map(Vec::as_slice)));
        }
        batch.checks.clear();
        batch
    };
    let firsts = stream::iter((0..arguments.objects).step_by(OBJECTS_PER_BATCH));
    let commits = firsts.map(|first| catalog.commit(batch_from(first))).buffered(CALLS);
    Ok(commits.try_for_each(async |_| Ok(())).await?)
}
