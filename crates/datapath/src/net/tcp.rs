//! The real network: TCP with mutual TLS.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::Duration,
};

use async_trait::async_trait;
use tokio::{
    io::BufReader,
    net::{TcpListener, TcpSocket, TcpStream},
};
use tokio_rustls::{TlsAcceptor, TlsConnector, rustls::pki_types::ServerName};

use super::{
    authority::PEER_NAME,
    tls::Credentials,
    transport::{Connection, Listener, Transport},
};

/// Left to itself, the TLS library reads a socket in pieces as small as 4 KiB.
const READ_BYTES: usize = 32 << 10;
/// Connections that may wait to be accepted.
const BACKLOG: u32 = 1024;

/// Keepalives free what a peer held when it lost power.
fn tune(socket: TcpStream) -> io::Result<Connection> {
    socket.set_nodelay(true)?;
    let keepalive = socket2::TcpKeepalive::new()
        .with_time(Duration::from_secs(30))
        .with_interval(Duration::from_secs(10));
    socket2::SockRef::from(&socket).set_tcp_keepalive(&keepalive)?;
    Ok(Box::new(BufReader::with_capacity(READ_BYTES, socket)))
}

#[async_trait]
impl Listener for TcpListener {
    async fn next(&mut self) -> io::Result<Connection> {
        let (connection, _address) = self.next_with_address().await?;
        Ok(connection)
    }

    async fn next_with_address(&mut self) -> io::Result<(Connection, Option<IpAddr>)> {
        let (socket, address) = self.accept().await?;
        // A socket for both families gives IPv4 addresses in IPv6's form.
        Ok((tune(socket)?, Some(address.ip().to_canonical())))
    }
}

/// TCP with mutual TLS.
#[async_trait]
impl Transport for Credentials {
    async fn connect(&self, address: &str) -> io::Result<Connection> {
        let socket = tune(TcpStream::connect(address).await?)?;
        let name = ServerName::try_from(PEER_NAME).map_err(io::Error::other)?;
        let stream = TlsConnector::from(self.client()).connect(name, socket).await?;
        Ok(Box::new(stream))
    }

    async fn admit(&self, connection: Connection) -> io::Result<Connection> {
        let stream = TlsAcceptor::from(self.server()).accept(connection).await?;
        Ok(Box::new(stream))
    }
}

/// Binds a port, with an error that says what for and how to choose another. `:PORT` is on every address.
pub async fn listen(address: &str, flag: &str) -> io::Result<TcpListener> {
    let bound = match address.strip_prefix(':').and_then(|port| port.parse().ok()) {
        Some(port) => bind_everywhere(port).await,
        None => TcpListener::bind(address).await,
    };
    bound.map_err(|error| {
        let remedy = if error.kind() == io::ErrorKind::AddrInUse {
            "stop what is using it, or "
        } else {
            ""
        };
        io::Error::new(
            error.kind(),
            format!("cannot listen on {address}: {error}; {remedy}give another HOST:PORT with {flag}"),
        )
    })
}

/// With one socket for both families, or for IPv4 alone on a kernel that has no IPv6.
async fn bind_everywhere(port: u16) -> io::Result<TcpListener> {
    let Ok(socket) = TcpSocket::new_v6() else {
        return TcpListener::bind((Ipv4Addr::UNSPECIFIED, port)).await;
    };
    socket2::SockRef::from(&socket).set_only_v6(false)?;
    socket.set_reuseaddr(true)?;
    socket.bind((Ipv6Addr::UNSPECIFIED, port).into())?;
    socket.listen(BACKLOG)
}
