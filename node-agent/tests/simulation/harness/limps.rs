//! The ways in which a node can be slow.

use std::time::Duration;

use rand::{RngExt, rngs::SmallRng};
use reweave_types::random;
use tokio::time::Instant;

use super::{disk::fault::DiskFault, network::EVERYONE, world::World};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Limp {
    /// For 400 ms in every 420.
    Stopped,
    Frozen,
    /// Each call takes this long.
    SlowDisk(Duration),
    LossyLink,
    /// Each message takes this long.
    SlowLink(Duration),
}

/// What holds back the messages to and from a node.
#[derive(Clone, Copy)]
pub(super) enum Drag {
    StoppedSince(Instant),
    Loss,
    Delay(Duration),
}

impl Drag {
    /// For a message that is sent now.
    pub(super) fn delay(self) -> Duration {
        let millis = match self {
            Self::StoppedSince(since) => 400u64.saturating_sub(since.elapsed().as_millis() as u64 % 420),
            // As TCP waits before it sends again.
            Self::Loss if random::<u8>() < 26 => 200,
            Self::Loss => 0,
            Self::Delay(delay) => return delay,
        };
        Duration::from_millis(millis)
    }
}

impl Limp {
    pub(crate) fn any(rng: &mut SmallRng) -> Self {
        let delay = Duration::from_millis(10 << rng.random_range(0..8));
        match rng.random_range(0..5) {
            0 => Self::Stopped,
            1 => Self::Frozen,
            2 => Self::SlowDisk(delay),
            3 => Self::LossyLink,
            _ => Self::SlowLink(delay),
        }
    }

    /// It lasts until the passing faults end.
    pub(crate) fn start(self, world: &World, node: usize) {
        let name = world.name(node);
        let mut network = world.observer.network.lock();
        let drag = match self {
            Self::SlowDisk(delay) => return world.disks[node].set_fault(DiskFault::Slow(delay)),
            Self::Frozen => {
                network.cut(&name, EVERYONE);
                return network.cut(EVERYONE, &name);
            }
            Self::Stopped => Drag::StoppedSince(Instant::now()),
            Self::LossyLink => Drag::Loss,
            Self::SlowLink(delay) => Drag::Delay(delay),
        };
        network.drags.insert(name, drag);
    }
}
