//! How connections are made, as traits so that tests can break them.

use std::{io, sync::Arc};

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
}
