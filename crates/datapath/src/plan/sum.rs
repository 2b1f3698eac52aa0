//! One step of a plan: read, receive, multiply, pass on.

use std::{io, ops::Range, time::Duration};

use futures::future::try_join_all;
use reweave_codes::Matrix;
use reweave_volume::BLOCK;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadHalf, WriteHalf},
    sync::watch,
    time::timeout,
};

use super::local_read::LocalRead;
use crate::{
    net::Connection,
    peer::{
        Fault, LocalNode, Peers, Request,
        latency::Waits,
        order::{Order, StepBytes, Tally},
        wire::{self, reply},
    },
};

/// A throttled plan can be silent for long, and keepalives notice a dead parent. This frees what a hung one holds.
pub(super) const PARENT_TIMEOUT: Duration = Duration::from_secs(600);

/// Runs the first step of an order, a slice at a time.
pub(crate) struct StepRunner {
    matrix: Matrix,
    /// The step has one source and passes it on as it is.
    is_relay: bool,
    reads: Vec<LocalRead>,
    inputs: Vec<Input>,
    waits: Option<Waits>,
}

/// Who runs a step.
#[derive(Clone, Copy)]
pub(crate) enum Host<'a> {
    Node(&'a LocalNode),
    /// It has no chunks, and keeps track of what it waits for.
    Gateway(&'a Peers, &'a Waits),
}

/// The sending halves of a [`StepRunner`]'s connections to its inputs. They are apart from it, so that credit can go
/// down while it waits for a slice.
pub(crate) struct CreditSenders(Vec<WriteHalf<Connection>>);

/// A step below this one, on another node.
struct Input {
    order: Order,
    from: ReadHalf<Connection>,
    buffer: Vec<u8>,
}

impl Input {
    /// Sends the order to its node. Also returns the half of the connection that credit goes by.
    async fn start(peers: &Peers, order: Order, waits: Option<&Waits>) -> Result<(Self, WriteHalf<Connection>), Fault> {
        let _call = waits.map(|waits| waits.open(&order));
        let connection = peers
            .start_request(&order.root().peer, &Request::Sum(order.clone()))
            .await?;
        let (from, out) = tokio::io::split(connection);
        let input = Self {
            order,
            from,
            buffer: Vec::new(),
        };
        Ok((input, out))
    }

    /// Receives a slice into the buffer, and returns the tally of the steps that made it.
    async fn fill(&mut self, blocks: &Range<u32>, waits: Option<&Waits>) -> Result<Tally, Fault> {
        let call = waits.map(|waits| waits.open(&self.order));
        let step = self.order.root();
        let timeout = self.order.timeout();
        let mut tally: Tally = wire::receive_reply(&step.peer, timeout, &mut self.from).await?;
        if tally.len() != self.order.steps.len() {
            return Err(step.peer.unreachable("it answered another plan"));
        }

        self.buffer.resize(step.matrix.rows() * blocks.len() * BLOCK, 0);
        let received = step
            .peer
            .within(timeout, self.from.read_exact(&mut self.buffer))
            .await?;
        tally[0].sent = received as u32;
        if let Some(call) = call {
            call.answered();
        }
        Ok(tally)
    }
}

impl StepRunner {
    /// Opens the first step's chunks, which must be on its host, and starts its inputs.
    pub(crate) async fn start(host: Host<'_>, order: &Order) -> Result<(Self, CreditSenders), Fault> {
        order.validate()?;
        let (peers, waits) = match host {
            Host::Node(node) => (&node.peers, None),
            Host::Gateway(peers, waits) => (peers, Some(waits)),
        };
        let step = order.root();
        let open = async |source| match host {
            Host::Node(node) => LocalRead::open(node, order, source).await,
            Host::Gateway(..) => Err(Fault::Refused("a gateway has no chunks to read".into())),
        };
        let reads = try_join_all(step.reads.iter().map(open));
        let inputs = try_join_all(
            order
                .inputs()
                .into_iter()
                .map(|order| Input::start(peers, order, waits)),
        );
        let (reads, inputs) = tokio::try_join!(reads, inputs)?;
        let (inputs, credit_senders): (Vec<_>, _) = inputs.into_iter().unzip();

        let runner = Self {
            matrix: step.matrix.clone(),
            is_relay: reads.len() + inputs.len() == 1 && step.matrix.is_identity(),
            reads,
            inputs,
            waits: waits.cloned(),
        };
        Ok((runner, CreditSenders(credit_senders)))
    }

    /// Computes the next slice into `out`: `blocks` of each symbol, one symbol after another.
    pub(crate) async fn next_slice(&mut self, blocks: Range<u32>, out: &mut Vec<u8>) -> Result<Tally, Fault> {
        let reads = try_join_all(self.reads.iter_mut().map(|read| read.fill(&blocks)));
        let inputs = try_join_all(
            self.inputs
                .iter_mut()
                .map(|input| input.fill(&blocks, self.waits.as_ref())),
        );
        let (read_bytes, input_tallies) = tokio::try_join!(reads, inputs)?;

        self.multiply(blocks.len() * BLOCK, out);

        // The parent fills in what it received.
        let own = StepBytes {
            read: read_bytes.iter().sum(),
            sent: 0,
        };
        let below = input_tallies.into_iter().flatten();
        Ok(std::iter::once(own).chain(below).collect())
    }

    /// The matrix has a column for each symbol that was read, and then one for each that was received.
    fn multiply(&mut self, symbol_bytes: usize, out: &mut Vec<u8>) {
        let read = self.reads.iter_mut().map(|read| &mut read.buffer);
        let received = self.inputs.iter_mut().map(|input| &mut input.buffer);
        let mut buffers = read.chain(received);
        if self.is_relay {
            if let Some(only) = buffers.next() {
                std::mem::swap(only, out);
            }
            return;
        }

        out.resize(self.matrix.rows() * symbol_bytes, 0);
        let terms: Vec<&[u8]> = buffers.flat_map(|buffer| buffer.chunks(symbol_bytes)).collect();
        let mut sums: Vec<&mut [u8]> = out.chunks_mut(symbol_bytes).collect();
        self.matrix.apply(&terms, &mut sums);
    }

    /// Gives the connections back, after the last slice and the last credit.
    pub(crate) fn finish(self, peers: &Peers, credit_senders: CreditSenders) {
        for (input, out) in self.inputs.into_iter().zip(credit_senders.0) {
            peers.reuse(&input.order.root().peer, input.from.unsplit(out));
        }
    }
}

/// Runs a step below the root, for the parent at the other end of `connection`.
pub(crate) async fn serve_sum(node: &LocalNode, connection: &mut Connection, order: Order) -> io::Result<()> {
    let _urgent = order.urgent.then(|| node.priority.urgent());
    let (mut runner, mut credit_senders) = match StepRunner::start(Host::Node(node), &order).await {
        Ok(started) => started,
        Err(fault) => return reply::<Tally>(connection, Err(fault)).await,
    };

    let (mut from, mut out) = tokio::io::split(connection);
    let (credit, mut granted) = watch::channel(order.credit);
    tokio::try_join!(
        pass_credit(
            &mut from,
            std::slice::from_mut(&mut credit_senders),
            &credit,
            order.slices.end
        ),
        send_slices(node, &order, &mut runner, &mut granted, &mut out)
    )?;
    runner.finish(&node.peers, credit_senders);
    Ok(())
}

/// Passes credit from the parent to every input, and to this step by `credit`, until it covers the whole order.
pub(super) async fn pass_credit(
    from: &mut (impl AsyncRead + Unpin),
    senders: &mut [CreditSenders],
    credit: &watch::Sender<u32>,
    end: u32,
) -> io::Result<()> {
    while *credit.borrow() < end {
        let more: u32 = timeout(PARENT_TIMEOUT, wire::receive(from)).await??;
        for out in senders.iter_mut().flat_map(|senders| &mut senders.0) {
            // An input that is gone shows when its next slice is due, and is blamed by name then.
            let _ = wire::send(out, &more, &[]).await;
        }
        credit.send_replace(more);
    }
    Ok(())
}

/// Each slice goes as its credit comes: a `Result` with a [`Tally`], and then its blocks.
async fn send_slices(
    node: &LocalNode,
    order: &Order,
    runner: &mut StepRunner,
    granted: &mut watch::Receiver<u32>,
    out: &mut (impl AsyncWrite + Unpin),
) -> io::Result<()> {
    let mut slice = Vec::new();
    for blocks in order.slices.iter() {
        granted
            .wait_for(|&credit| credit >= blocks.end)
            .await
            .map_err(io::Error::other)?;
        if !order.urgent {
            node.priority.give_way().await;
        }
        match runner.next_slice(blocks, &mut slice).await {
            Ok(tally) => timeout(PARENT_TIMEOUT, wire::send(out, &Ok::<_, Fault>(tally), &slice)).await??,
            Err(fault) => return reply::<Tally>(out, Err(fault)).await,
        }
    }
    Ok(())
}
