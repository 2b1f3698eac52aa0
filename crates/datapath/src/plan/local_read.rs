//! A symbol that a step reads from its own node, a slice at a time.

use std::{ops::Range, sync::Arc};

use reweave_volume::{BLOCK, ChunkError, ChunkReader, Volume};

use super::pace::SLICE_BLOCKS;
use crate::peer::{
    Fault, LocalNode,
    disk::{DiskCalls, Work},
    order::{Order, Source},
};

pub(super) struct LocalRead {
    source: Source,
    file: File,
    calls: Arc<DiskCalls>,
    work: Work,
    /// The last slice.
    pub(super) buffer: Vec<u8>,
    ahead: Option<Ahead>,
}

enum File {
    Open(ChunkReader),
    /// For an order of one slice, as a client's mostly is. It then takes one call to the disk and not two.
    OnVolume(Volume),
}

impl File {
    async fn read(&self, source: &Source, first: u32, buffer: Vec<u8>) -> Result<Vec<u8>, ChunkError> {
        match self {
            Self::Open(reader) => Ok(reader.read(source.part, first, buffer).await?.0),
            Self::OnVolume(volume) => volume.read_once(source.chunk, source.part, first, buffer).await,
        }
    }
}

/// A rate limit makes slices thin. A call to the disk for each would take seeks and wake-ups from clients.
struct Ahead {
    blocks_per_read: u32,
    /// Of the order.
    end: u32,
    held: Range<u32>,
    bytes: Vec<u8>,
}

impl Ahead {
    /// Only if the order's slices follow one another, so that no block is read in vain.
    fn for_order(order: &Order) -> Option<Self> {
        let slices = order.slices;
        let slices_per_read = SLICE_BLOCKS as usize / order.root().reads.len() / slices.height as usize;
        (!order.urgent && slices.lanes == 1 && slices_per_read > 1).then(|| Self {
            blocks_per_read: slices_per_read as u32 * slices.height,
            end: slices.end,
            held: 0..0,
            bytes: Vec::new(),
        })
    }
}

impl LocalRead {
    /// `source` is one of the first step's of `order`, which is valid.
    pub(super) async fn open(node: &LocalNode, order: &Order, source: &Source) -> Result<Self, Fault> {
        let file = if order.slices.iter().nth(1).is_none() {
            File::OnVolume(node.volume(source.volume)?)
        } else {
            File::Open(node.open(source.volume, source.chunk).await?)
        };
        Ok(Self {
            file,
            calls: node.disk_calls(source.volume)?,
            source: source.clone(),
            work: order.work(),
            buffer: Vec::new(),
            ahead: Ahead::for_order(order),
        })
    }

    /// Puts the next slice in the buffer, and returns its length.
    pub(super) async fn fill(&mut self, blocks: &Range<u32>) -> Result<u32, Fault> {
        let Some(mut ahead) = self.ahead.take() else {
            let buffer = std::mem::take(&mut self.buffer);
            self.buffer = self.read(blocks, buffer).await?;
            return Ok(self.buffer.len() as u32);
        };

        if blocks.end > ahead.held.end {
            ahead.held = blocks.start..ahead.end.min(blocks.start.saturating_add(ahead.blocks_per_read));
            ahead.bytes = self.read(&ahead.held, ahead.bytes).await?;
        }
        let skipped = (blocks.start - ahead.held.start) as usize * BLOCK;
        self.buffer.clear();
        self.buffer
            .extend_from_slice(&ahead.bytes[skipped..][..blocks.len() * BLOCK]);
        self.ahead = Some(ahead);
        Ok(self.buffer.len() as u32)
    }

    async fn read(&self, blocks: &Range<u32>, mut buffer: Vec<u8>) -> Result<Vec<u8>, Fault> {
        buffer.resize(blocks.len() * BLOCK, 0);
        let read = self.file.read(&self.source, blocks.start, buffer);
        let read = self.calls.read(self.work, read).await;
        read.map_err(Fault::storage(self.source.volume, self.source.chunk.id))
    }
}
