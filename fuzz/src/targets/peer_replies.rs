//! One node's replies, as gateways, coordinators and other nodes read them. The first field is an activity and the
//! node's number. Each other field is a lie: the kind of request that it answers, which of the node's writes in answer
//! to that kind it replaces (128 or more for all), and then a letter:
//!
//! - `M`: a message, which gets its length.
//! - `R`: raw bytes.
//! - `X`, then a position in two bytes: bits to flip from there on.
//!
//! No read may give a wrong byte, and once the lies have ended every object must be readable.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use parking_lot::Mutex;

use crate::{
    rig::{
        activity::Activity,
        cluster::Cluster,
        fixture::NODES,
        network::{Sent, frame},
        simulate,
    },
    target::{Target, fields, flip_bits, join_fields},
};

pub(super) const TARGET: Target = Target {
    name: "peer_replies",
    run,
    seeds,
    memory_bytes: 64 << 20,
};

const ALL_WRITES: u8 = 128;

/// These change no object.
const ACTIVITIES: [Activity; 8] = [
    Activity::Calls,
    Activity::Read,
    Activity::DegradedRead,
    Activity::Upload,
    Activity::Repair,
    Activity::Scrub,
    Activity::Compact,
    Activity::Drain,
];

/// Names a write by what it answers, so that an input keeps its meaning when other requests come or go.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Turn {
    node: u8,
    kind: u8,
    number: u8,
}

#[derive(Default)]
struct Turns {
    /// Of each connection's last request.
    kinds: BTreeMap<usize, u8>,
    /// By node and kind.
    counts: BTreeMap<(u8, u8), u8>,
}

impl Turns {
    /// `None` unless it is a node's reply.
    fn of(&mut self, sent: &Sent<'_>) -> Option<Turn> {
        if !sent.is_reply {
            if let Some(&[1, kind, ..]) = sent.message() {
                self.kinds.insert(sent.connection, kind);
            }
            return None;
        }
        let node = NODES.iter().position(|&name| name == sent.server)? as u8;
        let kind = *self.kinds.get(&sent.connection)?;
        let count = self.counts.entry((node, kind)).or_default();
        let number = *count;
        *count = count.saturating_add(1);
        Some(Turn { node, kind, number })
    }
}

/// What is sent in place of `truth`, if this is the lie's turn.
fn tell(lie: &[u8], turn: Turn, truth: &[u8]) -> Option<Vec<u8>> {
    let &[kind, number, ref how @ ..] = lie else {
        return None;
    };
    if kind != turn.kind || (number != turn.number && number < ALL_WRITES) {
        return None;
    }
    match *how {
        [b'M', ref message @ ..] => Some(frame(message)),
        [b'R', ref bytes @ ..] => Some(bytes.into()),
        [b'X', ref flips @ ..] => {
            let mut bytes = truth.to_vec();
            flip_bits(&mut bytes, flips);
            Some(bytes)
        }
        _ => None,
    }
}

fn run(input: &[u8]) -> bool {
    let fields = fields(input);
    let &[activity, liar] = fields[0] else { return false };
    let Some(activity) = Activity::numbered(activity).filter(|activity| ACTIVITIES.contains(activity)) else {
        return false;
    };
    if usize::from(liar) >= NODES.len() {
        return false;
    }
    let lies: Vec<Vec<u8>> = fields[1..].iter().map(|&lie| lie.into()).collect();

    let has_lied = Arc::new(AtomicBool::new(false));
    let flag = has_lied.clone();
    let mut turns = Turns::default();
    simulate(async {
        let cluster = Cluster::start();
        cluster.network.tap(move |sent| {
            let turn = turns.of(&sent).filter(|turn| turn.node == liar)?;
            let told = lies.iter().find_map(|lie| tell(lie, turn, sent.bytes))?;
            flag.store(true, Ordering::Relaxed);
            Some(told)
        });
        activity.run(&cluster).await;
        cluster.network.untap();
        assert!(cluster.reads_everything().await, "an object is lost");
    });
    has_lied.load(Ordering::Relaxed)
}

/// For each kind of request, the first two writes in answer to it, each as the lie that repeats it.
fn recorded(activity: Activity) -> BTreeMap<(u8, u8), Vec<u8>> {
    let inputs = Arc::new(Mutex::new(BTreeMap::new()));
    let recording = inputs.clone();
    let mut turns = Turns::default();
    simulate(async {
        let cluster = Cluster::start();
        cluster.network.tap(move |sent| {
            let Turn { node, kind, number } = turns.of(&sent).filter(|turn| turn.number < 2)?;
            let lie = match sent.message() {
                Some(message) => [&[kind, number, b'M'], message].concat(),
                None => vec![kind, number, b'X', 0, 0, 0],
            };
            let input = join_fields(&[&[activity as u8, node][..], &lie]);
            recording.lock().entry((kind, number)).or_insert(input);
            None
        });
        activity.run(&cluster).await;
    });
    inputs.lock().clone()
}

fn seeds() -> Vec<Vec<u8>> {
    let inputs = ACTIVITIES.map(|activity| recorded(activity).into_values());
    inputs.into_iter().flatten().collect()
}
