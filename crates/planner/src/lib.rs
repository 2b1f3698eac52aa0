//! Turns lost chunks into plans: trees whose leaves read symbols, whose inner nodes add weighted inputs, and whose
//! root stores the result or answers a read.
//!
//! A method only chooses the tree. [`Plan::weave`] then works out every coefficient, the same way for all methods.
//! There is no I/O and no clock here, and randomness comes from the caller's seed.

mod auto;
mod baseline;
mod blocks;
mod d3;
mod level;
mod method;
mod moves;
mod pipeline;
mod plan;
mod read;
mod risk;
mod speeds;
mod stripe;
mod symbols;
mod traffic;

pub use blocks::{BlockMap, LostBlocks, Run};
pub use level::plan_levelling;
pub use method::{Method, Planned, Stuck, Unsuited, plan};
pub use moves::plan_moves;
pub use plan::{Plan, Step, Transfer};
pub use read::plan_read;
pub use risk::chance_of_loss;
pub use speeds::Speeds;
pub use stripe::{Damaged, Site};
pub use symbols::{BitMatrix, Chosen, Search};
pub use traffic::Traffic;
