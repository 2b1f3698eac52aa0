//! Every stored type but jobs, which belong to the control loop.
//!
//! A key of several parts is a tuple, so that its first parts name a [`Span`](crate::Span). A record that has been
//! [`Found`](crate::Found) has a method for each part that callers read.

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
