//! The records and files of a small cluster. No identifier in it is random, so an input that names one keeps its meaning
//! when the code changes. All are small numbers, which the fuzzer hits easily.

use std::{
    ops::Range,
    sync::{Arc, LazyLock},
};

use reweave_catalog::{Batch, records::*};
use reweave_codes::Code;
use reweave_datapath::chunk_spec;
use reweave_placement::{FailureDomain, Location, Placement};
use reweave_types::{BlobId, BucketId, ClusterId, CopyId, StripeId, UploadId, VolumeId};
use reweave_volume::{BLOCK, Column, PAYLOAD, Purpose};

use super::{
    disk::{Files, MemoryDisk},
    simulate,
    store::Entries,
};

pub(crate) const CLUSTER: ClusterId = ClusterId(1);
/// Each is its own address and its own rack. Node `i` has volume `i`, with chunk `i` of each stripe.
pub(crate) const NODES: [&str; 4] = ["n0", "n1", "n2", "n3"];
/// The code of each stripe, which is one row of this height.
const STRIPES: [(&str, u16); 2] = [("rs-2-1", 2), ("rdp-3", 1)];
const CAPACITY: u32 = 3;
/// The stripe of each blob, and its bytes in the row: an object, another's two parts, an upload's part, and garbage.
const BLOBS: [(u64, Range<u32>); 5] = [
    (0, 0..9000),
    (0, 9000..12_000),
    (1, 0..10_000),
    (1, 10_000..10_100),
    (1, 10_100..10_200),
];
/// The blobs that objects name.
pub(crate) const LIVE_BLOBS: [BlobId; 3] = [BlobId(0), BlobId(1), BlobId(2)];
pub(crate) const UPLOAD: UploadId = UploadId(2);
const BUCKET: BucketId = BucketId(1);
const MANIFEST: UploadId = UploadId(1);

pub(crate) struct Fixture {
    pub(crate) entries: Entries,
    pub(crate) disks: Vec<Files>,
    pub(crate) stripes: Vec<Stripe>,
    /// The bytes of each stripe's row.
    rows: Vec<Vec<u8>>,
}

/// It is built on a thread of its own, since whoever first needs it may be in a simulation.
pub(crate) static FIXTURE: LazyLock<Fixture> =
    LazyLock::new(|| std::thread::spawn(|| simulate(Fixture::build())).join().unwrap());

impl Fixture {
    pub(crate) fn blob(&self, blob: BlobId) -> &[u8] {
        let (stripe, place) = &BLOBS[blob.0 as usize];
        &self.rows[*stripe as usize][place.start as usize..place.end as usize]
    }

    async fn build() -> Self {
        let disks: Vec<_> = (0..NODES.len()).map(blank_volume).collect();
        let mut batch = members().and(blobs()).and(bucket()).and(objects());
        let mut stripes = Vec::new();
        let mut rows = Vec::new();
        for (number, (code, height)) in STRIPES.into_iter().enumerate() {
            let id = StripeId(number as u64);
            let code: Code = code.parse().unwrap();
            let len = code.data_chunks() * code.symbols() * usize::from(height) * PAYLOAD;
            let row: Vec<u8> = (0..len).map(|at| (at % 251 + number) as u8).collect();
            let stripe = write_stripe(&disks, id, code, height, &row).await;
            batch = batch.put(&id, &stripe);
            stripes.push(stripe);
            rows.push(row);
        }
        batch = batch.put(&(), &NextStripe(StripeId(STRIPES.len() as u64)));

        Self {
            entries: entries_of(batch),
            disks: disks.iter().map(MemoryDisk::files).collect(),
            stripes,
            rows,
        }
    }
}

pub(crate) fn entries_of(batch: Batch) -> Entries {
    let writes = batch.writes.into_iter();
    writes.filter_map(|(key, value)| Some((key, value?))).collect()
}

pub(crate) fn blank_volume(node: usize) -> MemoryDisk {
    let identity = format!(r#"{{"format": 1, "cluster": "{CLUSTER}", "volume": "{node}"}}"#);
    MemoryDisk::with(&[("volume.json".into(), identity.into())].into())
}

pub(crate) fn open_volume(disk: &MemoryDisk) -> reweave_volume::Volume {
    reweave_volume::Volume::open(Arc::new(disk.clone()), CLUSTER).unwrap()
}

async fn write_stripe(disks: &[MemoryDisk], id: StripeId, code: Code, height: u16, row: &[u8]) -> Stripe {
    let symbols = code.symbols();
    let column = |cell: usize| Column::new(CLUSTER, id, (cell / symbols) as u8, (cell % symbols) as u8);
    let cell_bytes = usize::from(height) * BLOCK;
    let mut bytes = vec![0; code.chunks() * symbols * cell_bytes];
    for (block, payload) in bytes.chunks_mut(BLOCK).zip(row.chunks(PAYLOAD)) {
        block[..PAYLOAD].copy_from_slice(payload);
    }

    let mut cells: Vec<_> = bytes.chunks_mut(cell_bytes).collect();
    let (data, parity) = cells.split_at_mut(code.data_chunks() * symbols);
    for (number, cell) in data.iter_mut().enumerate() {
        column(number).seal_data(0, cell);
    }
    code.encode(&data.iter().map(|cell| &**cell).collect::<Vec<_>>(), parity);

    let mut stripe = Stripe {
        code,
        capacity: CAPACITY,
        blocks: height.into(),
        writer: None,
        chunks: Vec::new(),
    };
    for (index, chunk) in bytes.chunks_mut(symbols * cell_bytes).enumerate() {
        let cells = chunk.chunks_mut(cell_bytes).enumerate();
        let digests = cells.map(|(part, cell)| column(index * symbols + part).seal(0, cell).0);
        stripe.chunks.push(Chunk {
            volume: VolumeId(index as u64),
            copy: CopyId(0),
            digest: digests.fold(0, u64::wrapping_add),
            damaged: false,
        });
        let volume = open_volume(&disks[index]);
        let writer = volume.create(chunk_spec(id, &stripe, index), Purpose::Upload).await;
        writer.unwrap().append(vec![chunk.to_vec()], true).await.unwrap();
    }
    stripe
}

fn members() -> Batch {
    let settings = Settings {
        code: "rs-2-1".parse().unwrap(),
        placement: Placement::D3,
        failure_domain: FailureDomain::Rack,
        tolerate: 1,
        chunk_bytes: u64::from(CAPACITY) * BLOCK as u64,
    };
    let cluster = VersionedCluster {
        cluster: Cluster { id: CLUSTER, settings },
        format: Format::NEWEST,
    };
    let mut batch = Batch::default().put(&(), &cluster);
    for (name, number) in NODES.into_iter().zip(0..) {
        let node = Node {
            location: Location::rack(name),
            address: name.into(),
            volumes: vec![VolumeId(number)],
            capacity_bytes: 4 << 20,
            draining: false,
        };
        let volume = Volume {
            node: name.into(),
            gone: false,
        };
        batch = batch.put(&name.into(), &node).put(&VolumeId(number), &volume);
    }
    batch
}

fn blobs() -> Batch {
    let mut batch = Batch::default().discard(Garbage::Blob(BlobId(4)));
    for ((stripe, place), number) in BLOBS.into_iter().zip(0..) {
        let (_code, height) = STRIPES[stripe as usize];
        let extent = Extent {
            stripe: StripeId(stripe),
            row: 0,
            height,
            offset: place.start,
            len: place.end - place.start,
        };
        let page = BlobPage { extents: vec![extent] };
        batch = batch.and(page.link(BlobId(number), page.bytes()));
    }
    batch
}

fn bucket() -> Batch {
    let cors = CorsRule {
        id: None,
        origins: vec!["*".into()],
        methods: vec!["GET".into()],
        headers: vec!["x-*".into()],
        expose: vec!["etag".into()],
        max_age_seconds: Some(1),
    };
    let lifecycle = LifecycleRule {
        id: "r".into(),
        enabled: true,
        prefix: String::new(),
        bare_prefix: false,
        tags: Tags::new(),
        larger_than: Some(1),
        smaller_than: None,
        expiry: Some(Expiry::AfterDays(100_000)),
        abort_uploads_after_days: Some(100_000),
    };
    let bucket = Bucket {
        id: BUCKET,
        created: Time(0),
        cors: vec![cors],
        lifecycle: vec![lifecycle],
        ..Bucket::new(String::new(), String::new(), String::new())
    };
    Batch::default().put(&"bucket".into(), &bucket)
}

fn objects() -> Batch {
    let checksum = Some(Checksum {
        algorithm: Algorithm::Crc32,
        composite: false,
        value: vec![0; 4],
    });
    let part = |number, blob: usize| Part {
        number,
        blob: BlobId(blob as u128),
        size: BLOBS[blob].1.len() as u64,
        md5: [0; 16],
        modified: Time(0),
        checksum: checksum.clone(),
    };
    let attributes = Attributes {
        content_type: Some("a/b".into()),
        metadata: [("m".into(), "1".into())].into(),
        tags: [("t".into(), "1".into())].into(),
        ..Attributes::default()
    };
    let object = |size, content| Object {
        size,
        md5: [0; 16],
        modified: Time(0),
        checksum: checksum.clone(),
        attributes: attributes.clone(),
        content,
    };

    let parts = vec![part(1, 1), part(2, 2)];
    let size = parts.iter().map(|part| part.size).sum();
    let in_parts = Content::Parts {
        manifest: MANIFEST,
        count: 2,
        page_ends: vec![size],
    };
    let upload = Upload {
        started: Time(0),
        attributes: attributes.clone(),
        checksum: checksum.clone(),
    };
    let whole = object(part(1, 0).size, Content::Blob(BlobId(0)));
    Batch::default()
        .put(&(BUCKET, "whole".into()), &whole)
        .put(&(BUCKET, "parts".into()), &object(size, in_parts))
        .put(&(MANIFEST, 0), &Manifest { parts })
        .put(&(BUCKET, "upload".into(), UPLOAD), &upload)
        .put(&(UPLOAD, 1), &part(1, 3))
        .put(&UPLOAD, &PartsChanged)
}
