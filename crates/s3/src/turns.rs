//! Bounds the requests that a gateway works on at once, and shares them fairly between access keys.
//!
//! A free turn goes to the waiting key that has the fewest. A request that gets none in time is told to slow down. One
//! that waits for its own client holds none meanwhile.

use std::{
    collections::{BTreeMap, VecDeque},
    pin::pin,
    sync::Arc,
    time::Duration,
};

use futures::poll;
use parking_lot::Mutex;
use s3s::{S3Result, s3_error};
use tokio::{
    sync::oneshot,
    time::{Instant, timeout},
};

const TURNS: usize = 128;
/// Each key gets so many at once, even if others hold all the turns for long.
const ASSURED: usize = 4;
/// A burst is worked off. A key whose queue has not been empty for this long is sending more than can be done.
const BURST: Duration = Duration::from_secs(5);
const MAX_WAIT: Duration = Duration::from_secs(30);
const MAX_WAIT_IN_OVERLOAD: Duration = Duration::from_secs(1);

/// Clones share them.
#[derive(Clone, Default)]
pub(crate) struct Turns(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    taken: usize,
    /// Those with requests under way.
    keys: BTreeMap<Arc<str>, Key>,
}

#[derive(Default)]
struct Key {
    requests: usize,
    turns: usize,
    /// Those that have had a turn go first, so that what has begun also ends.
    resuming: VecDeque<oneshot::Sender<Turn>>,
    new: VecDeque<oneshot::Sender<Turn>>,
    queued_since: Option<Instant>,
}

impl Key {
    /// It drops those at the front that have given up.
    fn has_waiting(&mut self) -> bool {
        for queue in [&mut self.resuming, &mut self.new] {
            while queue.pop_front_if(|waiter| waiter.is_closed()).is_some() {}
        }
        !self.resuming.is_empty() || !self.new.is_empty()
    }

    /// For a request that is about to join the queue.
    fn patience(&mut self) -> Duration {
        if !self.has_waiting() {
            self.queued_since = None;
        }
        if self.queued_since.get_or_insert_with(Instant::now).elapsed() < BURST {
            MAX_WAIT
        } else {
            MAX_WAIT_IN_OVERLOAD
        }
    }
}

/// It passes to the next request when this is dropped.
struct Turn {
    turns: Turns,
    key: Arc<str>,
}

/// A request that is under way until this is dropped.
pub(crate) struct Admitted {
    turns: Turns,
    key: Arc<str>,
    turn: Mutex<Option<Turn>>,
}

/// Marks a request on a connection past the limit, which is only for others than the key that has most of them.
#[derive(Clone)]
pub(crate) struct NotFor(pub(crate) Arc<str>);

#[derive(Clone, Copy)]
enum Queue {
    Resuming,
    New,
}

impl Turns {
    pub(crate) async fn admit(&self, key: &str) -> S3Result<Admitted> {
        let key: Arc<str> = key.into();
        let patience = {
            let mut state = self.0.lock();
            let key = state.keys.entry(key.clone()).or_default();
            key.requests += 1;
            key.patience()
        };
        let admitted = Admitted {
            turns: self.clone(),
            key,
            turn: Mutex::new(None),
        };
        match timeout(patience, admitted.take_turn(Queue::New)).await {
            Ok(()) => Ok(admitted),
            Err(_) => Err(s3_error!(
                SlowDown,
                "This gateway is overloaded, and this access key has its share of it."
            )),
        }
    }

    /// The key that has more than so many requests under way, if any has.
    pub(crate) fn key_with_more_than(&self, requests: usize) -> Option<Arc<str>> {
        let state = self.0.lock();
        let found = state.keys.iter().find(|(_, key)| key.requests > requests);
        found.map(|(name, _)| name.clone())
    }

    /// Gives the next waiting request a turn, if it may have one.
    fn pass_on(&self) {
        let (waiter, key) = {
            let State { taken, keys } = &mut *self.0.lock();
            let waiting = keys
                .iter_mut()
                .filter_map(|(name, key)| key.has_waiting().then_some((name, key)));
            let Some((name, key)) = waiting.min_by_key(|(_, key)| key.turns) else {
                return;
            };
            if *taken >= TURNS && key.turns >= ASSURED {
                return;
            }
            *taken += 1;
            key.turns += 1;
            (key.resuming.pop_front().or_else(|| key.new.pop_front()), name.clone())
        };
        let turn = Turn {
            turns: self.clone(),
            key,
        };
        // If the request has just gone, dropping its turn passes that on.
        drop(waiter.map(|waiter| waiter.send(turn)));
    }
}

impl Admitted {
    async fn take_turn(&self, queue: Queue) {
        let (waiter, turn) = oneshot::channel();
        if let Some(key) = self.turns.0.lock().keys.get_mut(&self.key) {
            match queue {
                Queue::Resuming => key.resuming.push_back(waiter),
                Queue::New => key.new.push_back(waiter),
            }
        }
        self.turns.pass_on();
        let turn = turn.await.ok();
        *self.turn.lock() = turn;
    }

    /// Gives up the turn for as long as `client` keeps it waiting.
    pub(crate) async fn wait_for<T>(&self, client: impl Future<Output = T>) -> T {
        let mut client = pin!(client);
        if let std::task::Poll::Ready(outcome) = poll!(&mut client) {
            return outcome;
        }
        let turn = self.turn.lock().take();
        drop(turn);
        let outcome = client.await;
        self.take_turn(Queue::Resuming).await;
        outcome
    }
}

impl State {
    /// Applies `change`, and forgets the key if it then has nothing.
    fn release(&mut self, name: &str, change: impl FnOnce(&mut Key)) {
        let Some(key) = self.keys.get_mut(name) else { return };
        change(key);
        if key.requests == 0 && key.turns == 0 {
            self.keys.remove(name);
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        {
            let mut state = self.turns.0.lock();
            state.taken -= 1;
            state.release(&self.key, |key| key.turns -= 1);
        }
        self.turns.pass_on();
    }
}

impl Drop for Admitted {
    fn drop(&mut self) {
        self.turns.0.lock().release(&self.key, |key| key.requests -= 1);
    }
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;
    use s3s::S3ErrorCode;
    use tokio::time::sleep;

    use super::*;

    const WORK: Duration = Duration::from_millis(300);

    /// How long it waited, or `None` if it was told to slow down.
    async fn request(turns: &Turns, key: &str) -> Option<Duration> {
        let began = Instant::now();
        let admitted = turns.admit(key).await;
        let _admitted = admitted
            .inspect_err(|error| assert_eq!(*error.code(), S3ErrorCode::SlowDown))
            .ok()?;
        let waited = began.elapsed();
        sleep(WORK).await;
        Some(waited)
    }

    #[tokio::test(start_paused = true)]
    async fn a_burst_is_worked_off_and_another_key_goes_ahead_of_it() {
        let turns = Turns::default();
        let flood = join_all((0..1000).map(|_| request(&turns, "flood")));
        let other = async {
            sleep(WORK / 2).await;
            join_all((0..40).map(|_| request(&turns, "other"))).await
        };
        let (flood, other) = tokio::join!(flood, other);

        assert_eq!(other[..ASSURED], [Some(Duration::ZERO); ASSURED]);
        assert_eq!(other[ASSURED..], [Some(WORK / 2); 40 - ASSURED]);
        assert!(flood.iter().all(Option::is_some));
        let state = turns.0.lock();
        assert!(state.taken == 0 && state.keys.is_empty());
    }

    #[tokio::test(start_paused = true)]
    async fn a_flood_that_goes_on_is_told_to_slow_down() {
        let turns = Turns::default();
        let request_at = async |millis| {
            sleep(Duration::from_millis(millis)).await;
            request(&turns, "flood").await
        };
        let waits = join_all((0..20_000).map(request_at)).await;
        let last = &waits[15_000..];
        assert!(last.iter().flatten().all(|&wait| wait <= MAX_WAIT_IN_OVERLOAD));
        assert!((2000..3000).contains(&last.iter().flatten().count()));
    }

    #[tokio::test(start_paused = true)]
    async fn uploads_that_have_begun_take_their_turns_in_order() {
        let turns = Turns::default();
        let upload = async || {
            let admitted = turns.admit("key").await.unwrap();
            let mut longest = Duration::ZERO;
            for _ in 0..20 {
                let began = Instant::now();
                admitted.wait_for(sleep(WORK / 100)).await;
                longest = longest.max(began.elapsed());
                sleep(WORK).await;
            }
            longest
        };
        let waits = join_all((0..4 * TURNS).map(|_| upload())).await;
        assert!(waits.iter().all(|&wait| wait <= 4 * WORK));
    }

    #[tokio::test(start_paused = true)]
    async fn requests_that_wait_for_their_clients_hold_no_turn() {
        let turns = Turns::default();
        let upload = async || turns.admit("key").await.unwrap().wait_for(sleep(100 * WORK)).await;
        let other = async {
            sleep(WORK).await;
            request(&turns, "key").await
        };
        let (_, waited) = tokio::join!(join_all((0..1000).map(|_| upload())), other);
        assert_eq!(waited, Some(Duration::ZERO));
    }
}
