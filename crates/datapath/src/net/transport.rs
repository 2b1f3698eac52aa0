//! How connections are made, as traits so that tests can break them.

use std::{io, net::IpAddr, sync::Arc};

use async_trait::async_trait;
use tokio::io::{AsyncRead, AsyncWrite};

pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

pub type Connection = Box<dyn Duplex>;

#[async_trait]
pub trait Transport: Send + Sync + 'static {
    async fn connect(&self, address: &str) -> io::Result<Connection>;
    /// Makes a connection that a [`Listener`] gave ready for use.
    async fn admit(&self, connection: Connection) -> io::Result<Connection>;
}

pub type SharedTransport = Arc<dyn Transport>;

#[async_trait]
pub trait Listener: Send + 'static {
    async fn next(&mut self) -> io::Result<Connection>;

    /// The same, with the address that it comes from, if that is known.
    async fn next_with_address(&mut self) -> io::Result<(Connection, Option<IpAddr>)> {
        Ok((self.next().await?, None))
    }
}
