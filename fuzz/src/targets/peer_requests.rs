//! All that one connection brings to a node, whose peers are real too. The first field is the node's number. Each other
//! starts with a letter:
//!
//! - `M`: a message, which gets its length.
//! - `R`: raw bytes.
//! - `B`, then a stripe, an index, a symbol and a block's number: a block with good checksums for that place.
//! - `D`, and the same: one that is then damaged.
//!
//! No chunk may be overwritten, and no damaged block stored. Once the connection has closed, the nodes must hold nothing
//! for it, and still answer.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use reweave_datapath::net::Transport;
use reweave_types::{ChunkId, CopyId, StripeId, VolumeId};
use reweave_volume::{BLOCK, ChunkSpec, Column, Disk, Purpose};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::{sleep, timeout},
};

use crate::{
    rig::{
        activity::Activity,
        cluster::{Cluster, peer},
        fixture::{CLUSTER, NODES},
        network::frame,
        simulate,
    },
    target::{Target, fields, join_fields},
};

pub(super) const TARGET: Target = Target {
    name: "peer_requests",
    run,
    seeds,
    memory_bytes: 256 << 20,
};

const DAMAGE: &[u8] = b"this block is damaged";
/// The client hangs up after this much, or after this long.
const MOST_REPLY_BYTES: u64 = 64 << 10;
const PATIENCE: Duration = Duration::from_secs(1);
/// Longer than a node waits for anything.
const AFTERMATH: Duration = Duration::from_secs(900);

fn run(input: &[u8]) -> bool {
    let fields = fields(input);
    let &[node] = fields[0] else { return false };
    let Some(address) = NODES.get(usize::from(node)) else {
        return false;
    };
    let sent: Vec<u8> = fields[1..].iter().flat_map(|field| expand(field)).collect();

    simulate(async {
        let cluster = Cluster::start();
        let replies = converse(&cluster, address, &sent).await;
        sleep(AFTERMATH).await;
        check_nodes(&cluster).await;
        // After the length of the first reply comes whether it is an error.
        replies.get(4) == Some(&0)
    })
}

fn expand(field: &[u8]) -> Vec<u8> {
    match *field {
        [b'M', ref message @ ..] => frame(message),
        [b'R', ref bytes @ ..] => bytes.into(),
        [kind @ (b'B' | b'D'), stripe, index, part, number] => {
            let mut block = vec![0; BLOCK];
            Column::new(CLUSTER, StripeId(stripe.into()), index, part).seal_data(number.into(), &mut block);
            if kind == b'D' {
                block[..DAMAGE.len()].copy_from_slice(DAMAGE);
            }
            block
        }
        _ => Vec::new(),
    }
}

async fn converse(cluster: &Cluster, address: &str, sent: &[u8]) -> Vec<u8> {
    let connection = cluster.network.connect(address).await.unwrap();
    let (from, mut out) = tokio::io::split(connection);
    let mut from = from.take(MOST_REPLY_BYTES);
    let mut replies = Vec::new();
    let both = async { tokio::join!(out.write_all(sent), from.read_to_end(&mut replies)) };
    let _ = timeout(PATIENCE, both).await;
    replies
}

async fn check_nodes(cluster: &Cluster) {
    let peers = cluster.network.peers();
    for (node, disk) in cluster.disks.iter().enumerate() {
        let status = peers.status(&peer(node)).await.unwrap();
        assert_eq!(status.volumes[0].space, disk.space().unwrap(), "room is still reserved");
        for (path, bytes) in disk.files() {
            assert!(!path.starts_with("drafts/"), "{path} is left");
            let has_damage = bytes.chunks(BLOCK).any(|block| block.starts_with(DAMAGE));
            assert!(!(path.ends_with(".chunk") && has_damage), "{path} has a damaged block");
        }
    }
}

fn message(bytes: &[u8]) -> Vec<u8> {
    [b"M", bytes].concat()
}

/// The first request of each kind that a working cluster sends, with the messages that follow it.
fn recorded(activity: Activity) -> BTreeMap<u8, Vec<Vec<u8>>> {
    /// The fields of an input, by connection.
    type Conversations = BTreeMap<usize, Vec<Vec<u8>>>;
    let conversations = Arc::new(Mutex::new(Conversations::new()));
    let recording = conversations.clone();
    simulate(async {
        let cluster = Cluster::start();
        cluster.network.tap(move |sent| {
            let node = NODES.iter().position(|&name| name == sent.server)?;
            let message = message(sent.message().filter(|_| !sent.is_reply)?);
            let mut recording = recording.lock();
            let fields = recording.entry(sent.connection).or_insert(vec![vec![node as u8]]);
            fields.push(message);
            None
        });
        activity.run(&cluster).await;
    });

    let mut by_kind = BTreeMap::new();
    for fields in conversations.lock().values() {
        for (at, field) in fields.iter().enumerate().skip(1) {
            if let [b'M', VERSION, kind, ..] = field[..] {
                let following = fields[at..].iter().take(4);
                let input = fields[..1].iter().chain(following).cloned().collect();
                by_kind.entry(kind).or_insert(input);
            }
        }
    }
    by_kind
}

/// The two bytes that start a request to append.
const VERSION: u8 = 1;
const APPEND: u8 = 5;

/// A recording has no blocks, so this one is written out.
fn append(purpose: Purpose) -> Vec<u8> {
    let id = ChunkId {
        stripe: StripeId(0),
        index: 0,
        copy: CopyId(1),
    };
    let chunk = ChunkSpec {
        id,
        symbols: 1,
        capacity: 3,
    };
    let request = postcard::to_stdvec(&(VERSION, APPEND, VolumeId(0), chunk, purpose)).unwrap();
    let one_synced_block = message(&[1, 1]);
    join_fields(&[
        &[0][..],
        &message(&request),
        &one_synced_block,
        b"B\0\0\0\0",
        &one_synced_block,
        b"B\0\0\0\x01",
    ])
}

fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = vec![append(Purpose::Upload), append(Purpose::Rebuild)];
    for activity in [
        Activity::Calls,
        Activity::DegradedRead,
        Activity::Repair,
        Activity::Scrub,
    ] {
        let inputs = recorded(activity).into_values().map(|fields| join_fields(&fields));
        // Some rest on what came before them, and some only look like requests.
        seeds.extend(inputs.filter(|input| run(input)));
    }
    seeds
}
