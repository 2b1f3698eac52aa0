//! What `auto`, `car` and `clustersr` are built from: planning between failure domains first, and between nodes last.
//!
//! A `task` is the chunks that one plan rebuilds, and `routes` lists its cheapest ways between `zones` and domains. The
//! method picks one for each task: `auto` by `balance`, and the others by their papers' rules. Then `nodes` turns the picks
//! into plans.

pub(crate) mod balance;
pub(crate) mod nodes;
pub(crate) mod routes;
pub(crate) mod task;
mod zones;
