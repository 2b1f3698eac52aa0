//! Makes a large catalogue quickly: it gives the first object of the bucket `data` many more names, each with the
//! records that an upload would have left, and all with the same bytes.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Parser;
use futures::{StreamExt, TryStreamExt, stream};
use reweave_catalog::{
    Batch, Catalog, Embedded, MAX_BATCH, Span,
    records::{BlobPage, Bucket, Content, Object},
};
use reweave_datapath::net::Credentials;
use reweave_types::BlobId;

/// An object of one extent is three records.
const OBJECTS_PER_BATCH: usize = MAX_BATCH / 3;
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
    let mut objects = catalog.page::<Object>(&Span::under::<Object>(&bucket.id), 1).await?;
    let mut pages = catalog.page::<BlobPage>(&Span::all::<BlobPage>(), 1).await?;
    let (object, page) = objects.pop().zip(pages.pop()).context("no object")?;

    let batch_from = |first: usize| {
        let mut batch = Batch::default();
        for number in first..arguments.objects.min(first + OBJECTS_PER_BATCH) {
            // As long as a random one, but in order, which loads faster.
            let blob = BlobId(1 << 127 | number as u128);
            let clone = Object {
                content: Content::Blob(blob),
                ..object.record.clone()
            };
            let key = (bucket.id, format!("clone/{number:08}"));
            batch = batch.and(page.link(blob, page.end())).put(&key, &clone);
        }
        batch.checks.clear();
        batch
    };
    let firsts = stream::iter((0..arguments.objects).step_by(OBJECTS_PER_BATCH));
    let commits = firsts.map(|first| catalog.commit(batch_from(first))).buffered(CALLS);
    Ok(commits.try_for_each(async |_| Ok(())).await?)
}
