//! A read's last resort, when whole chunks are too few: it asks every chunk which of the wanted blocks it still has,
//! and decodes each block from those that have it.

use std::ops::Range;

use futures::future::join_all;
use reweave_codes::{ChunkSet, Symbol};
use reweave_planner::{BlockMap, Damaged};
use reweave_volume::BadBlocks;
use tokio::time::timeout;

use super::root::{READ_TIMEOUT, Root};
use crate::{
    peer::{Fault, latency::Waits},
    plan::PlacedStripe,
};

/// What the nodes said of their chunks.
struct Inspected {
    map: BlockMap,
    /// The chunks whose nodes found fault with them.
    damaged: ChunkSet,
}

enum DecodeError {
    WrongSum,
    /// Too few blocks are left, or a node failed to give its own.
    Unavailable,
}

/// The verified `blocks` of the data symbol `want`.
pub(super) async fn read(
    root: &Root,
    stripe: PlacedStripe<'_>,
    want: Symbol,
    blocks: Range<u32>,
    waits: &Waits,
) -> Option<Vec<u8>> {
    let members = stripe.members;
    let in_reach = |index, node| !stripe.is_gone(index) && !root.peers.is_suspect(members.peer(node));
    let view = members.view(stripe.record, in_reach);
    if !stripe.record.code.can_rebuild(view.readable, ChunkSet::of(want.chunk)) {
        return None;
    }

    let Inspected { map, damaged } = inspect(root, stripe, &view, blocks).await;
    let outcome = decode(root, stripe, &view, &map, want, waits).await;

    let to_report = match outcome {
        Ok(_) => damaged
            .iter()
            .filter(|&index| !stripe.record.chunks[index].damaged)
            .collect(),
        // A read that fails may have met new damage in a chunk that is known to have some.
        Err(DecodeError::Unavailable) => damaged,
        // Only their digests can show which chunk is wrong.
        Err(DecodeError::WrongSum) => view.readable,
    };
    join_all(to_report.iter().map(|index| root.report_damage(stripe.chunk_id(index)))).await;
    outcome.ok()
}

/// Finds out which of `blocks` the readable chunks of `view` have.
async fn inspect(root: &Root, stripe: PlacedStripe<'_>, view: &Damaged, blocks: Range<u32>) -> Inspected {
    let code = &stripe.record.code;
    let ask = |index: usize| {
        let peer = stripe.members.peer(view.nodes[index]);
        let volume = stripe.record.chunks[index].volume;
        let is_data = index < code.data_chunks();
        let answer = root
            .peers
            .inspect(peer, volume, stripe.chunk_spec(index), blocks.clone(), is_data);
        timeout(READ_TIMEOUT, answer)
    };
    let answers = join_all(view.readable.iter().map(ask)).await;

    let mut map = BlockMap::new(code, blocks, code.all() - view.readable);
    let mut damaged = ChunkSet::EMPTY;
    for (chunk, answer) in view.readable.iter().zip(answers) {
        match answer {
            Ok(Ok(found)) if found.is_clean() => {}
            Ok(Ok(found)) => {
                for BadBlocks { part, blocks } in found.bad {
                    let part = part.into();
                    map.lose_blocks(Symbol { chunk, part }, blocks);
                }
                damaged.insert(chunk);
            }
            // These say nothing about the file.
            Ok(Err(Fault::Unreachable { .. } | Fault::Refused(_))) => map.lose_chunk(chunk),
            Ok(Err(_)) | Err(_) => {
                map.lose_chunk(chunk);
                damaged.insert(chunk);
            }
        }
    }
    Inspected { map, damaged }
}

/// Runs one plan for each run of blocks that the same chunks have.
async fn decode(
    root: &Root,
    stripe: PlacedStripe<'_>,
    view: &Damaged,
    map: &BlockMap,
    want: Symbol,
    waits: &Waits,
) -> Result<Vec<u8>, DecodeError> {
    let near = root
        .node(stripe.members)
        .map(|node| stripe.members.topology.domain_of(node));
    let runs = map.plan_read(&stripe.members.topology, &view.nodes, want, near);
    let mut bytes = Vec::new();
    for run in runs.ok_or(DecodeError::Unavailable)? {
        match root.run(stripe, &run.step, &[want], run.blocks, waits).await {
            Ok(blocks) => bytes.extend(blocks),
            Err(Fault::WrongSum(_)) => return Err(DecodeError::WrongSum),
            Err(_) => return Err(DecodeError::Unavailable),
        }
    }
    Ok(bytes)
}
