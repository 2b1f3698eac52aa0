//! Every stored type but jobs, which belong to the control loop.
//!
//! A key of several parts is mostly a tuple, so that its first parts name a [`Span`](crate::Span). A record that has been
//! [`Found`](crate::Found) has a method for each part that callers read.

mod access;
mod blob;
mod bucket;
mod cluster;
mod disks;
mod encryption;
mod issuer;
mod lifecycle;
mod lock;
mod moving;
mod names;
mod object;
mod policy;
mod recovery;
mod referrer;
mod settings;
mod sharing;
mod stored_bucket;
mod stored_key;
mod stored_object;
mod stored_upload;
mod stripe;
mod time;
mod upload;
mod version;

pub use access::*;
pub use blob::*;
pub use bucket::*;
pub use cluster::*;
pub use disks::*;
pub use encryption::*;
pub use issuer::*;
pub use lifecycle::*;
pub use lock::*;
pub use moving::*;
pub use names::*;
pub use object::*;
pub use policy::*;
pub use recovery::*;
pub use referrer::*;
pub use settings::BadSetting;
pub use sharing::*;
pub use stored_bucket::*;
pub use stored_key::*;
pub use stored_object::*;
pub use stored_upload::*;
pub use stripe::*;
pub use time::*;
pub use upload::*;
pub use version::*;
