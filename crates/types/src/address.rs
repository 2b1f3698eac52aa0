//! Which addresses are safe to send secrets to, or take keys from.

use std::net::IpAddr;

/// Whether nobody on a network can read or change a request to a URL with this scheme and host.
pub fn is_private_route(scheme: &str, host: Option<&str>) -> bool {
    let is_loopback = |host: &str| {
        let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
        host == "localhost" || address.is_ok_and(|address| address.is_loopback())
    };
    scheme == "https" || (scheme == "http" && host.is_some_and(is_loopback))
}
