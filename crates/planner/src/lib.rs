//! Turns lost chunks into plans: trees whose leaves read symbols, whose inner nodes add weighted inputs, and whose
//! root stores the result or answers a read.
//!
//! A method only chooses the tree. [`Plan::weave`] then works out every coefficient, the same way for all methods.
//! There is no I/O and no clock here, and randomness comes from the caller's seed.
//!
//! Each [`Method`] has a file of its own in `methods`. What several of them share is in `routing`, `chain` and
//! `baseline`.

mod baseline;
mod blocks;
mod chain;
mod level;
mod method;
mod methods;
mod moves;
mod plan;
mod read;
mod risk;
mod room;
mod routing;
mod site;
mod speeds;
mod step;
mod stripe;
mod symbols;
mod traffic;
mod tree;

pub use blocks::{BlockMap, LostBlocks, Run};
pub use level::plan_levelling;
pub use method::{Method, Planned, Stuck, Unsuited};
pub use methods::plan;
pub use moves::plan_moves;
pub use plan::{Plan, Transfer};
pub use read::plan_read;
pub use risk::chance_of_loss;
pub use site::Site;
pub use speeds::Speeds;
pub use step::Step;
pub use stripe::Damaged;
pub use symbols::{BitMatrix, Chosen, Search};
pub use traffic::Traffic;
