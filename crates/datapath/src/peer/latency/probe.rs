//! Probes a responder that has debt, each time beside two others, until it has none.

use std::time::Duration;

use futures::{StreamExt, future::OptionFuture, stream::FuturesUnordered};
use tokio::time::{Instant, sleep, sleep_until};

use super::{Account, Latencies, Operation, Responder};
use crate::peer::{
    Fault, Peers, Request,
    client::{NETWORK_TIMEOUT, WeakPeers},
};

/// The reply to a ping. It is many packets, so that a link which drops some shows.
pub(crate) const PING_BYTES: usize = 32 << 10;
const OTHERS: usize = 2;
/// A probe is late if it takes this many times as long as the first of the others.
const LATE_FACTOR: u32 = 8;
/// About so many rounds go into the noise.
const NOISE_ROUNDS: f64 = 32.0;
const PAUSE: Duration = Duration::from_millis(100);
/// After a late probe of one that has long been slow, since every gateway probes it.
const LONG_PAUSE: Duration = Duration::from_secs(1);
/// Then it is forgotten, in case it has left for good. Calls that meet it again soon find it out.
const MOST_ROUNDS: usize = 3600;

#[derive(Clone, Copy)]
enum Probe {
    /// Of the node's process and its link.
    Ping,
    /// Of a volume, which writes and syncs a block.
    Touch,
}

#[derive(PartialEq)]
enum Outcome {
    Prompt,
    Late,
    /// One of the others was late too.
    Unclear,
    /// Only one of the others was. If that happens as often, the fault lies with this process or its own link.
    Ahead,
    /// It is down rather than slow.
    Failed,
}

/// It does not keep the [`Peers`] alive between rounds.
pub(super) async fn until_cleared(weak: WeakPeers, responder: Responder) {
    for round in 1.. {
        let Some(peers) = weak.upgrade() else { return };
        let latencies = peers.latencies();
        let was_late = run_round(&peers, &responder).await;

        let pause = {
            let mut state = latencies.state();
            if round == MOST_ROUNDS {
                state.accounts.remove(&responder);
            }
            match state.accounts.get(&responder).filter(|account| account.has_debt()) {
                Some(account) if was_late && account.is_lastingly_slow() => LONG_PAUSE,
                // Requests are waiting for the second sign.
                Some(account) if was_late && round == 1 && !account.is_slow() => Duration::ZERO,
                Some(_) => PAUSE,
                None => {
                    state.probed.remove(&responder);
                    return;
                }
            }
        };
        drop(peers);
        sleep(pause).await;
    }
}

/// Probes the node and then the volume, and enters the outcome. True if one of them was late.
async fn run_round(peers: &Peers, responder: &Responder) -> bool {
    let latencies = peers.latencies();
    let others = latencies
        .state()
        .accounts
        .draw_sound(OTHERS, |peer| !peers.is_suspect(peer));
    let began = Instant::now();

    let mut outcome = compare(peers, Probe::Ping, responder, &others).await;
    let mut culprit = responder.clone();
    if outcome == Outcome::Late {
        culprit = charge_to_node(latencies, responder);
    } else if outcome == Outcome::Prompt && responder.volume.is_some() {
        outcome = compare(peers, Probe::Touch, responder, &others).await;
    }

    {
        let noise = &mut latencies.state().noise;
        let is_noisy = matches!(outcome, Outcome::Ahead | Outcome::Unclear);
        *noise += (f64::from(is_noisy) - *noise) / NOISE_ROUNDS;
    }

    let now = Instant::now();
    match outcome {
        Outcome::Prompt => latencies.update(responder, |account| account.add_prompt_probe(now)),
        Outcome::Ahead => latencies.update(responder, |account| account.add_excuse(now)),
        Outcome::Unclear => {}
        Outcome::Late => {
            latencies.update(&culprit, |account| account.add_sign(began, now));
            // The others have just answered, so reads that wait for this one may go around it.
            latencies.state().last_prompt = Some(now);
        }
        Outcome::Failed => drop(latencies.state().accounts.remove(responder)),
    }
    matches!(outcome, Outcome::Late | Outcome::Unclear)
}

/// Moves a volume's debt to its node, and returns that.
fn charge_to_node(latencies: Latencies<'_>, responder: &Responder) -> Responder {
    let node = responder.node();
    if node != *responder {
        let volume = latencies.state().accounts.remove(responder).unwrap_or_default();
        latencies.update(&node, |account: &mut Account| account.take_debt_of(&volume));
    }
    node
}

async fn compare(peers: &Peers, probe: Probe, responder: &Responder, others: &[Responder]) -> Outcome {
    let began = Instant::now();
    // Tasks, so that those which are not waited for still end cleanly and give their connections back.
    let start = |responder: &Responder| tokio::spawn(send(peers.clone(), probe, responder.clone()));
    let mut own = start(responder);
    let mut others = FuturesUnordered::from_iter(others.iter().map(start));

    let least_patience = match probe {
        Probe::Ping => Operation::Read.least_patience(),
        Probe::Touch => Operation::Append.least_patience(),
    };
    let mut deadline = None;
    let mut has_answered = false;
    while !(has_answered && others.is_empty()) {
        tokio::select! {
            biased;
            answered = &mut own, if !has_answered => match answered {
                Ok(true) => has_answered = true,
                _ => return Outcome::Failed,
            },
            Some(answered) = others.next() => {
                if answered.unwrap_or(false) {
                    deadline.get_or_insert(began + least_patience.max(LATE_FACTOR * began.elapsed()));
                }
            }
            Some(()) = OptionFuture::from(deadline.map(sleep_until)) => {
                return match (has_answered, others.is_empty()) {
                    (true, _) => Outcome::Ahead,
                    (false, true) => Outcome::Late,
                    (false, false) => Outcome::Unclear,
                };
            }
        }
    }
    Outcome::Prompt
}

/// Whether the node answered. A refusal is an answer too: a node of the first release knows no probes.
async fn send(peers: Peers, probe: Probe, Responder { peer, volume }: Responder) -> bool {
    let began = Instant::now();
    let answer = match (probe, volume) {
        (Probe::Touch, Some(volume)) => peers.call(&peer, Request::Touch { volume }, NETWORK_TIMEOUT).await,
        _ => peers.ping(&peer).await,
    };
    peers.latencies().metrics().add_wait(&peer, "probe", began.elapsed());
    !matches!(answer, Err(Fault::Unreachable { .. }))
}
