//! Which calls to a simulated disk fail, and how.

use std::{io, time::Duration};

use rand::{RngExt, rngs::SmallRng, seq::IndexedRandom};
use reweave_types::random;

// These numbers are the same on every Unix.
pub(crate) const EIO: i32 = 5;
const EACCES: i32 = 13;
const EMFILE: i32 = 24;
pub(crate) const ENOSPC: i32 = 28;
const EROFS: i32 = 30;

/// Every method of `Disk` and `DiskFile`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Call {
    Create,
    Open,
    Rename,
    Remove,
    MakeDir,
    SyncDir,
    List,
    Space,
    Read,
    Write,
    Sync,
    Size,
}

impl Call {
    const WRITING: [Self; 7] = [
        Self::Create,
        Self::Rename,
        Self::Remove,
        Self::MakeDir,
        Self::SyncDir,
        Self::Write,
        Self::Sync,
    ];
    const READING: [Self; 5] = [Self::Open, Self::List, Self::Space, Self::Read, Self::Size];
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum DiskFault {
    #[default]
    None,
    /// It looks roomy, as a disk does that fills between a look and a write.
    Full,
    FailingSyncs,
    ReadOnly,
    Hanging,
    /// Each piece of work takes this much longer.
    Slow(Duration),
    /// Every such call fails with this error.
    Failing(Call, i32),
    /// One in so many calls of any kind fails.
    Flaky(u32),
}

impl DiskFault {
    pub(crate) fn any(rng: &mut SmallRng) -> Self {
        let calls = [&Call::WRITING[..], &Call::READING].concat();
        let call = *calls.choose(rng).unwrap();
        match rng.random_range(0..10) {
            0 => Self::Full,
            1 => Self::FailingSyncs,
            2 => Self::ReadOnly,
            3 => Self::Hanging,
            4 | 5 => Self::Flaky(rng.random_range(2..30)),
            _ => Self::Failing(call, any_error()),
        }
    }

    pub(crate) fn admit(self, call: Call) -> io::Result<()> {
        let error = match self {
            Self::Full if matches!(call, Call::Create | Call::Write) => ENOSPC,
            Self::FailingSyncs if matches!(call, Call::Sync | Call::SyncDir) => EIO,
            Self::ReadOnly if Call::WRITING.contains(&call) => EROFS,
            Self::Failing(failing, error) if failing == call => error,
            Self::Flaky(one_in) if random::<u32>().is_multiple_of(one_in) => any_error(),
            _ => return Ok(()),
        };
        Err(io::Error::from_raw_os_error(error))
    }
}

fn any_error() -> i32 {
    [EIO, EACCES, EMFILE, ENOSPC][usize::from(random::<u8>() % 4)]
}

/// An error that one file can give for ever.
pub(crate) fn lasting_error() -> i32 {
    [EIO, EACCES][usize::from(random::<u8>() % 2)]
}
