//! Connections between nodes.
//!
//! The rest of the crate sees only the traits in `transport`. Outside tests, bytes go through `tcp`, encrypted as
//! `tls` configures it, with certificates that an `authority` signed and that `reloading` keeps current.

mod authority;
mod reloading;
mod tcp;
mod tls;
mod transport;

pub use authority::{Authority, Certificate, PEER_NAME};
pub use reloading::Reloading;
pub use tcp::listen;
pub use tls::{Credentials, install_crypto};
pub use transport::{Connection, Duplex, Listener, SharedTransport, Transport};
