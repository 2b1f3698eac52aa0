//! Connections between nodes, as traits so that tests can break them.

mod authority;
mod tls;

use std::{io, sync::Arc, time::Duration};

use async_trait::async_trait;
pub use authority::{Authority, Certificate};
pub use tls::{Credentials, Reloading, install_crypto};
use tokio::{
    io::{AsyncRead, AsyncWrite, BufReader},
    net::{TcpListener, TcpStream},
};
use tokio_rustls::{TlsAcceptor, TlsConnector, rustls::pki_types::ServerName};

/// Every peer's certificate has this name. Requests name volumes, so which peer answers needs no proof.
pub const PEER_NAME: &str = "peer.reweave";

/// Left to itself, the TLS library reads a socket in pieces as small as 4 KiB.
const READ_BYTES: usize = 32 << 10;

pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

pub type Connection = Box<dyn Duplex>;

#[async_trait]
pub trait Transport: Send + Sync + 'static {
    async fn connect(&self, address: &str) -> io::Result<Connection>;
    /// Makes a connection that a [`Listener`] gave ready for use.
    async fn admit(&self, connection: Connection) -> io::Result<Connection>;
}

#[async_trait]
pub trait Listener: Send + 'static {
    async fn next(&mut self) -> io::Result<Connection>;
}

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
        tune(self.accept().await?.0)
    }
}

/// TCP with mutual TLS.
#[async_trait]
impl Transport for Credentials {
    async fn connect(&self, address: &str) -> io::Result<Connection> {
        let socket = tune(TcpStream::connect(address).await?)?;
        let name = ServerName::try_from(PEER_NAME).map_err(io::Error::other)?;
        Ok(Box::new(TlsConnector::from(self.client()).connect(name, socket).await?))
    }

    async fn admit(&self, connection: Connection) -> io::Result<Connection> {
        Ok(Box::new(TlsAcceptor::from(self.server()).accept(connection).await?))
    }
}

/// Binds a port, with an error that says what for and how to choose another.
pub async fn listen(address: &str, flag: &str) -> io::Result<TcpListener> {
    TcpListener::bind(address).await.map_err(|error| {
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

pub type SharedTransport = Arc<dyn Transport>;
