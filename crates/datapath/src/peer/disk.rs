//! The calls to one of this node's volumes. They are timed, and background ones give way to clients'.

use std::time::Duration;

use parking_lot::Mutex;
use prometheus::Histogram;
use reweave_types::VolumeId;
use reweave_volume::Purpose;
use tokio::{
    sync::Semaphore,
    time::{Instant, timeout},
};

use super::{Peers, checkup::Reads};

/// Clients count as using a disk for this long after their last call.
const IN_USE: Duration = Duration::from_secs(1);
/// A background call waits no longer for its turn, so that one which hangs stops no other.
const MOST_DELAY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Work {
    ForClient,
    Background,
}

impl From<Purpose> for Work {
    fn from(purpose: Purpose) -> Self {
        match purpose {
            Purpose::Upload => Self::ForClient,
            Purpose::Rebuild | Purpose::Reclaim => Self::Background,
        }
    }
}

pub(crate) struct DiskCalls {
    volume: VolumeId,
    last_for_client: Mutex<Option<Instant>>,
    /// While clients use the disk, background calls take turns. So a client's call finds at most one ahead of it.
    background_turn: Semaphore,
    read_seconds: Histogram,
    write_seconds: Histogram,
}

impl DiskCalls {
    pub(super) fn new(peers: &Peers, volume: VolumeId) -> Self {
        let metrics = peers.latencies().metrics();
        Self {
            volume,
            last_for_client: Mutex::new(None),
            background_turn: Semaphore::new(1),
            read_seconds: metrics.of_volume(volume, "read"),
            write_seconds: metrics.of_volume(volume, "write"),
        }
    }

    pub(crate) async fn read<T>(&self, work: Work, call: impl Future<Output = T>) -> T {
        self.run(work, &self.read_seconds, call).await
    }

    pub(crate) async fn write<T>(&self, work: Work, call: impl Future<Output = T>) -> T {
        self.run(work, &self.write_seconds, call).await
    }

    async fn run<T>(&self, work: Work, seconds: &Histogram, call: impl Future<Output = T>) -> T {
        let is_in_use = self.last_for_client.lock().is_some_and(|last| last.elapsed() < IN_USE);
        let _turn = match work {
            Work::ForClient => {
                *self.last_for_client.lock() = Some(Instant::now());
                None
            }
            Work::Background if is_in_use => timeout(MOST_DELAY, self.background_turn.acquire()).await.ok(),
            Work::Background => None,
        };
        let _timer = Timer {
            seconds,
            began: Instant::now(),
        };
        call.await
    }

    pub(super) fn reads(&self) -> Reads {
        Reads {
            volume: self.volume,
            count: self.read_seconds.get_sample_count(),
            micros: (self.read_seconds.get_sample_sum() * 1e6) as u64,
        }
    }
}

/// It counts a call that is given up too, since those are the slowest.
struct Timer<'a> {
    seconds: &'a Histogram,
    began: Instant,
}

impl Drop for Timer<'_> {
    fn drop(&mut self) {
        self.seconds.observe(self.began.elapsed().as_secs_f64());
    }
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;
    use prometheus::HistogramOpts;
    use tokio::{sync::Mutex as Queue, time::sleep};

    use super::*;

    const CALL: Duration = Duration::from_millis(10);

    #[tokio::test(start_paused = true)]
    async fn on_a_disk_that_clients_use_their_calls_wait_for_one_background_call_at_most() {
        let histogram = || Histogram::with_opts(HistogramOpts::new("seconds", "Seconds.")).unwrap();
        let calls = DiskCalls {
            volume: VolumeId(0),
            last_for_client: Mutex::new(None),
            background_turn: Semaphore::new(1),
            read_seconds: histogram(),
            write_seconds: histogram(),
        };
        let disk = Queue::new(());
        let call = async || {
            let _head = disk.lock().await;
            sleep(CALL).await;
        };
        let beside_repair = async || {
            let repair = join_all((0..20).map(|_| calls.read(Work::Background, call())));
            let client = async {
                let began = Instant::now();
                calls.read(Work::ForClient, call()).await;
                began.elapsed()
            };
            tokio::join!(biased; repair, client).1
        };
        assert_eq!(beside_repair().await, 21 * CALL);
        assert_eq!(beside_repair().await, 2 * CALL);
    }
}
