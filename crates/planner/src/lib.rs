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
mod homes;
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
mod upload;

pub use blocks::{BlockMap, LostBlocks, Run};
pub use level::plan_levelling;
pub use method::{FallenBack, Method, Planned, Stuck, Unsuited};
pub use methods::{plan, plan_or_fall_back};
pub use moves::plan_moves;
pub use plan::{Plan, Transfer};
pub use read::{ReadPlanner, plan_read};
pub use risk::{chance_of_loss, chance_of_loss_with_margin};
pub use site::Site;
pub use speeds::Speeds;
pub use step::Step;
pub use stripe::Damaged;
pub use symbols::{BitMatrix, Chosen, Search};
pub use traffic::{Crossings, Traffic};
pub use upload::{FanOut, plan_upload};
