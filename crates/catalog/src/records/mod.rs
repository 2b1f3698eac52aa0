//! Every stored type but jobs, which belong to the control loop.

mod access;
mod blob;
mod cluster;
mod object;
mod stripe;

pub use access::*;
pub use blob::*;
pub use cluster::*;
pub use object::*;
pub use stripe::*;

/// Stores a type in the table of the same name, under keys of the given type.
macro_rules! record {
    ($name:ident, $key:ty) => {
        impl $crate::Record for $name {
            const TABLE: $crate::Table = $crate::Table::$name;
            type Key = $key;
        }
    };
}
use record;
