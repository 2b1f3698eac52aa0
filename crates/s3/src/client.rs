//! Where a request comes from, and whether it came with TLS. Only a trusted proxy's word is taken for either.

use std::net::{IpAddr, SocketAddr};

use http::HeaderMap;
use ipnet::IpNet;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Client {
    pub(crate) address: Option<IpAddr>,
    pub(crate) has_tls: bool,
}

impl Client {
    /// Whether nobody on a network can read its requests.
    pub(crate) fn is_private(&self) -> bool {
        self.has_tls || self.address.is_some_and(|address| address.is_loopback())
    }

    /// The client for which this one, if it is a proxy, has sent these headers.
    pub(crate) fn behind(self, proxies: &[IpNet], headers: &HeaderMap) -> Self {
        let is_proxy = |address: &Option<IpAddr>| {
            proxies
                .iter()
                .any(|proxy| address.is_some_and(|it| proxy.contains(&it)))
        };
        if !is_proxy(&self.address) {
            return self;
        }
        // Each proxy adds to the end, and what stands before the last stranger is that stranger's own claim.
        let mut hops = last_first(headers, "x-forwarded-for").map(parse_address);
        let address = hops.find(|address| !is_proxy(address));
        let scheme = last_first(headers, "x-forwarded-proto").next();
        Self {
            address: address.unwrap_or(self.address),
            has_tls: scheme.map_or(self.has_tls, |scheme| scheme.eq_ignore_ascii_case(b"https")),
        }
    }
}

fn last_first<'a>(headers: &'a HeaderMap, name: &str) -> impl Iterator<Item = &'a [u8]> {
    let lists = headers.get_all(name).into_iter().rev();
    lists.flat_map(|list| list.as_bytes().rsplit(|&byte| byte == b',').map(<[u8]>::trim_ascii))
}

fn parse_address(text: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(text).ok()?;
    let with_port = || text.parse::<SocketAddr>().ok().map(|socket| socket.ip());
    Some(text.parse().ok().or_else(with_port)?.to_canonical())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_cannot_choose_its_own_address() {
        let proxies = ["10.0.0.0/24".parse().unwrap()];
        let cases = [
            ("192.0.2.1", "127.0.0.1", Some("192.0.2.1"), false),
            ("10.0.0.1", "127.0.0.1, 192.0.2.1:80, 10.0.0.2", Some("192.0.2.1"), true),
            ("10.0.0.1", "127.0.0.1, unknown", None, true),
            ("10.0.0.1", "10.0.0.2", Some("10.0.0.1"), true),
        ];
        for (peer, forwarded, address, has_tls) in cases {
            let mut headers = HeaderMap::new();
            headers.insert("x-forwarded-for", forwarded.parse().unwrap());
            headers.insert("x-forwarded-proto", "https".parse().unwrap());
            let direct = Client {
                address: peer.parse().ok(),
                has_tls: false,
            };
            let address = address.map(|address| address.parse().unwrap());
            assert_eq!(direct.behind(&proxies, &headers), Client { address, has_tls });
        }
    }
}
