//! A move of the catalogue to another store, as each of the two records it.

use serde::{Deserialize, Serialize};

use super::{access::Sealed, recovery::Timeline};
use crate::record::record;

/// In the store that is being left. Its revision tells whether it has changed. It is deleted only to end a move in a
/// store that takes nothing but deletes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Move {
    pub id: u64,
    pub stage: Stage,
    /// The other store's address, which may have a password in it.
    pub destination: Sealed,
}
record!(Move, (), section "move");

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    Copying,
    /// This store answers reads, and takes no commit but one that changes this record.
    Frozen,
    /// The other store is in charge, and this one answers nothing.
    Moved,
    /// For this reason.
    Abandoned(String),
}

/// In the store that is being filled.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Arrival {
    /// Of the move.
    pub id: u64,
    /// Once every record is here.
    pub whole: Option<Whole>,
}
record!(Arrival, (), section "arrival");

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Whole {
    /// The value of the cluster's record, which is written only when this store takes charge.
    pub cluster: Vec<u8>,
    pub records: u64,
    /// The archive's last timeline in the other store, and its first in this. No commit lies between them.
    pub timelines: Option<(Timeline, Timeline)>,
}
