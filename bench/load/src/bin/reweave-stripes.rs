//! Gives a stopped cluster many stripes quickly. Each is one row high, has real files, and is filled by one object of
//! zeros in the bucket `data`. Nothing is synced.

use std::{ops::Range, path::PathBuf, sync::Arc};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use futures::{StreamExt, TryStreamExt, stream};
use md5::{Digest as _, Md5};
use reweave_catalog::{
    Batch, Catalog, MAX_BATCH,
    records::{Body, Bucket, Chunk, Cluster, Extent, NamePage, NextStripe, ObjectKey, StoredObject, Stripe},
};
use reweave_codes::Code;
use reweave_datapath::{chunk_spec, net::Credentials};
use reweave_types::{BucketId, CopyId, StripeId};
use reweave_volume::{BLOCK, Column, Digest, LocalDisk, PAYLOAD, Purpose, Volume};

/// Each has its own record, its object's, and a page with the object's name.
const STRIPES_PER_BATCH: u32 = MAX_BATCH as u32 / 3;
const CALLS: usize = 8;

#[derive(Parser)]
struct Arguments {
    #[arg(long)]
    catalog: String,
    #[arg(long)]
    tls_dir: PathBuf,
    #[arg(long)]
    code: Code,
    #[arg(long)]
    stripes: u32,
    /// One for each chunk of a stripe
    volumes: Vec<PathBuf>,
}

struct Loader {
    catalog: Catalog,
    code: Code,
    bucket: BucketId,
    volumes: Vec<Volume>,
}

impl Loader {
    async fn load(&self, ordinals: Range<u32>) -> Result<()> {
        let len = self.code.data_chunks() * PAYLOAD;
        let md5 = Md5::digest(vec![0; len]).into();
        let mut batch = Batch::default();
        for ordinal in ordinals {
            let id = StripeId::random(ordinal);
            let extent = Extent {
                stripe: id,
                row: 0,
                height: 1,
                offset: 0,
                len: len as u32,
            };
            let key = ObjectKey::current(self.bucket, &format!("{ordinal:08}"));
            batch = batch
                .put(&id, &self.write_stripe(id).await?)
                .put(&key, &StoredObject::new(len as u64, md5, Body::Inline(extent)))
                .and(NamePage::link_object(id, &key));
        }
        batch.checks.clear();
        self.catalog.commit(batch).await?;
        Ok(())
    }

    async fn write_stripe(&self, id: StripeId) -> Result<Stripe> {
        let row = self.encode(id);
        let chunk = |(volume, (_, digest)): (&Volume, &(Vec<u8>, Digest))| Chunk {
            volume: volume.id(),
            copy: CopyId::random(),
            digest: digest.0,
            damaged: false,
        };
        let stripe = Stripe {
            code: self.code.clone(),
            capacity: 1,
            blocks: 1,
            writer: None,
            chunks: self.volumes.iter().zip(&row).map(chunk).collect(),
        };
        for (index, (block, _)) in row.into_iter().enumerate() {
            let spec = chunk_spec(id, &stripe, index);
            let writer = self.volumes[index].create(spec, Purpose::Upload).await?;
            writer.append(vec![block], false).await?;
        }
        Ok(stripe)
    }

    /// Each chunk's one block.
    fn encode(&self, id: StripeId) -> Vec<(Vec<u8>, Digest)> {
        let column = |index: usize| Column::new(self.volumes[0].cluster(), id, index as u8, 0);
        let mut row = vec![(vec![0; BLOCK], Digest::default()); self.code.chunks()];
        let (data, parity) = row.split_at_mut(self.code.data_chunks());
        for (index, (block, digest)) in data.iter_mut().enumerate() {
            *digest = column(index).seal_data(0, block);
        }
        let inputs: Vec<&[u8]> = data.iter().map(|(block, _)| &block[..]).collect();
        let mut outputs: Vec<&mut [u8]> = parity.iter_mut().map(|(block, _)| &mut block[..]).collect();
        self.code.encode(&inputs, &mut outputs);
        for (index, (block, digest)) in (data.len()..).zip(parity) {
            *digest = column(index).seal(0, block);
        }
        row
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let (code, stripes) = (arguments.code, arguments.stripes);
    ensure!(code.symbols() == 1, "the code must have one symbol in a chunk");
    ensure!(code.chunks() == arguments.volumes.len(), "name a volume for each chunk");
    reweave_datapath::net::install_crypto();

    let catalog = Credentials::from_dir(&arguments.tls_dir)?.catalog(&arguments.catalog)?;
    let cluster = catalog.get::<Cluster>(&()).await?.context("no cluster")?.id;
    let bucket = catalog.get::<Bucket>(&"data".into()).await?.context("no bucket")?.id;
    let open = |folder| Ok(Volume::open(Arc::new(LocalDisk::lock(folder)?), cluster)?);
    let volumes = arguments.volumes.iter().map(open).collect::<Result<_>>()?;
    let next = NextStripe(StripeId(stripes.into()));
    catalog.commit(Batch::default().put(&(), &next)).await?;

    let loader = Loader {
        catalog,
        code,
        bucket,
        volumes,
    };
    let firsts = stream::iter((0..stripes).step_by(STRIPES_PER_BATCH as usize)).map(Ok);
    let load = |first| loader.load(first..stripes.min(first + STRIPES_PER_BATCH));
    firsts.try_for_each_concurrent(CALLS, load).await
}
