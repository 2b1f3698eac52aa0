//! Every stored type but jobs, which belong to the control loop.
//!
//! A key of several parts is a tuple, so that its first parts name a [`Span`](crate::Span). A record that has been
//! [`Found`](crate::Found) has a method for each part that callers read.

mod access;
mod blob;
mod bucket;
mod cluster;
mod moving;
mod names;
mod object;
mod recovery;
mod referrer;
mod stored_object;
mod stripe;
mod time;
mod upload;

pub use access::*;
pub use blob::*;
pub use bucket::*;
pub use cluster::*;
pub use moving::*;
pub use names::*;
pub use object::*;
pub use recovery::*;
pub use referrer::*;
pub use stored_object::*;
pub use stripe::*;
pub use time::*;
pub use upload::*;
