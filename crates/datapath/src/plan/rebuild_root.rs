//! The root of a rebuild: it gives the sums checksums, checks them against the catalogue's digests, and stores them.
//!
//! The coordinator points the catalogue at the new files only after `Durable`, which comes only after they match their
//! digests (invariant 2) and are synced. The old files are never written (invariant 3). A crash:
//!
//! - **before the sync** leaves drafts, which go when their writers are dropped or their volumes next open.
//! - **after it**, and before that commit, leaves whole and correct files that no stripe names. The coordinator finds
//!   them when it lists their volumes, and deletes or adopts them.

use std::io;

use futures::future::try_join_all;
use reweave_volume::BLOCK;
use tokio::{io::AsyncWrite, sync::watch};

use super::{
    sink::Sink,
    sum::{CreditSenders, Host, StepRunner, pass_credit},
};
use crate::{
    net::Connection,
    peer::{
        Fault, LocalNode,
        order::{Progress, RebuildOrder, Slices},
        wire::reply,
    },
};

/// A rebuild whose inputs have their orders, and whose drafts are open.
struct Started<'a> {
    slices: Slices,
    /// For each lane.
    runners: Vec<StepRunner>,
    credit_senders: Vec<CreditSenders>,
    /// For each target.
    sinks: Vec<Sink<'a>>,
}

pub(crate) async fn serve_rebuild(
    node: &LocalNode,
    connection: &mut Connection,
    order: RebuildOrder,
) -> io::Result<()> {
    let Started {
        slices,
        mut runners,
        mut credit_senders,
        sinks,
    } = match start(node, &order).await {
        Ok(started) => started,
        Err(fault) => return reply::<Progress>(connection, Err(fault)).await,
    };

    let (mut from, mut out) = tokio::io::split(connection);
    let (credit, granted) = watch::channel(order.lanes[0].credit);
    let work = async {
        let outcome = rebuild(&order, slices, &mut runners, sinks, granted, &mut out).await;
        reply(&mut out, outcome.map(|()| Progress::Durable)).await
    };
    tokio::try_join!(pass_credit(&mut from, &mut credit_senders, &credit, slices.end), work)?;

    for (runner, credit_senders) in runners.into_iter().zip(credit_senders) {
        runner.finish(&node.peers, credit_senders);
    }
    Ok(())
}

async fn start<'a>(node: &LocalNode, order: &'a RebuildOrder) -> Result<Started<'a>, Fault> {
    let slices = order.slices()?;
    let lanes = try_join_all(order.lanes.iter().map(|lane| StepRunner::start(Host::Node(node), lane)));
    let sinks = try_join_all(
        order
            .targets
            .iter()
            .map(|target| Sink::open(node, order.cluster, target)),
    );
    let (lanes, sinks) = tokio::try_join!(lanes, sinks)?;
    let (runners, credit_senders) = lanes.into_iter().unzip();
    Ok(Started {
        slices,
        runners,
        credit_senders,
        sinks,
    })
}

/// Stores each slice as its credit comes, and tells the coordinator of it. On success every target is durable.
async fn rebuild(
    order: &RebuildOrder,
    slices: Slices,
    runners: &mut [StepRunner],
    mut sinks: Vec<Sink<'_>>,
    mut granted: watch::Receiver<u32>,
    out: &mut (impl AsyncWrite + Unpin),
) -> Result<(), Fault> {
    let hung_up = || Fault::Refused("the coordinator hung up".into());
    let timeout = order.lanes[0].timeout();
    for (blocks, lane) in slices.iter().zip((0..runners.len()).cycle()) {
        granted
            .wait_for(|&credit| credit >= blocks.end)
            .await
            .map_err(|_| hung_up())?;
        let mut sums = Vec::new();
        let tally = runners[lane].next_slice(blocks.clone(), &mut sums).await?;

        // The sums are the symbols of the first target, then those of the second, and so on.
        let appends = sinks.into_iter().map(|sink| {
            let bytes = usize::from(sink.target.chunk.symbols) * blocks.len() * BLOCK;
            sink.append(blocks.clone(), take_front(&mut sums, bytes), timeout)
        });
        sinks = try_join_all(appends).await?;
        reply(out, Ok(Progress::Slice(tally))).await.map_err(|_| hung_up())?;
    }

    // No draft gets its name unless all are right.
    for sink in &sinks {
        sink.check_digest()?;
    }
    try_join_all(sinks.into_iter().map(|sink| sink.sync(timeout))).await?;
    Ok(())
}

/// Removes the first `len` bytes. Only those after them are copied, so a lone target's never are.
fn take_front(bytes: &mut Vec<u8>, len: usize) -> Vec<u8> {
    let rest = bytes.split_off(len);
    std::mem::replace(bytes, rest)
}
