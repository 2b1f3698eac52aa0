//! Connections in memory. An address is only a key in a map, whatever the fuzzer makes of it.

use std::{
    collections::BTreeMap,
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use async_trait::async_trait;
use parking_lot::Mutex;
use reweave_datapath::{
    Peers,
    net::{Connection, Listener, Transport},
};
use tokio::{
    io::{AsyncRead, AsyncWrite, DuplexStream, ReadBuf},
    sync::mpsc,
};

const BUFFER_BYTES: usize = 64 << 10;

/// One write to a connection: a message with its length, or the blocks that follow one.
pub(crate) struct Sent<'a> {
    /// They are numbered as they are made.
    pub(crate) connection: usize,
    pub(crate) server: &'a str,
    pub(crate) is_reply: bool,
    pub(crate) bytes: &'a [u8],
}

impl Sent<'_> {
    pub(crate) fn message(&self) -> Option<&[u8]> {
        let (len, message) = self.bytes.split_first_chunk()?;
        (u32::from_le_bytes(*len) as usize == message.len()).then_some(message)
    }
}

/// A message as it is sent.
pub(crate) fn frame(message: &[u8]) -> Vec<u8> {
    [&(message.len() as u32).to_le_bytes(), message].concat()
}

/// Sees each write, and may give other bytes to send in its place.
type Tap = Box<dyn FnMut(Sent<'_>) -> Option<Vec<u8>> + Send>;

/// Clones share it.
#[derive(Clone, Default)]
pub(crate) struct Network(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    listeners: BTreeMap<String, mpsc::UnboundedSender<Connection>>,
    connections: usize,
    tap: Option<Tap>,
}

pub(crate) struct Port(mpsc::UnboundedReceiver<Connection>);

impl Network {
    pub(crate) fn listen(&self, address: &str) -> Port {
        let (sender, receiver) = mpsc::unbounded_channel();
        self.0.lock().listeners.insert(address.into(), sender);
        Port(receiver)
    }

    pub(crate) fn unplug(&self, address: &str) {
        self.0.lock().listeners.remove(address);
    }

    pub(crate) fn peers(&self) -> Peers {
        Peers::new(Arc::new(self.clone()))
    }

    pub(crate) fn tap(&self, tap: impl FnMut(Sent<'_>) -> Option<Vec<u8>> + Send + 'static) {
        self.0.lock().tap = Some(Box::new(tap));
    }

    pub(crate) fn untap(&self) {
        self.0.lock().tap = None;
    }
}

#[async_trait]
impl Listener for Port {
    async fn next(&mut self) -> io::Result<Connection> {
        match self.0.recv().await {
            Some(connection) => Ok(connection),
            None => std::future::pending().await,
        }
    }
}

#[async_trait]
impl Transport for Network {
    async fn connect(&self, address: &str) -> io::Result<Connection> {
        let mut state = self.0.lock();
        state.connections += 1;
        let end = |stream, is_reply| {
            Box::new(End {
                stream,
                network: self.clone(),
                connection: state.connections,
                server: address.into(),
                is_reply,
                unsent: None,
            })
        };

        let (near, far) = tokio::io::duplex(BUFFER_BYTES);
        let listener = state.listeners.get(address).ok_or(io::ErrorKind::ConnectionRefused)?;
        let accepted = listener.send(end(far, true));
        accepted.map_err(|_| io::ErrorKind::ConnectionRefused)?;
        Ok(end(near, false))
    }

    async fn admit(&self, connection: Connection) -> io::Result<Connection> {
        Ok(connection)
    }
}

/// One end of a connection.
struct End {
    stream: DuplexStream,
    network: Network,
    connection: usize,
    server: String,
    is_reply: bool,
    /// What is left of the write that is under way.
    unsent: Option<Vec<u8>>,
}

impl End {
    fn tapped(&self, bytes: &[u8]) -> Option<Vec<u8>> {
        self.network.0.lock().tap.as_mut()?(Sent {
            connection: self.connection,
            server: &self.server,
            is_reply: self.is_reply,
            bytes,
        })
    }
}

impl AsyncRead for End {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.get_mut().stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for End {
    /// Each write goes whole, so that the tap sees it once.
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        if this.unsent.is_none() {
            this.unsent = Some(this.tapped(bytes).unwrap_or_else(|| bytes.to_vec()));
        }
        while let Some(unsent) = this.unsent.as_mut().filter(|unsent| !unsent.is_empty()) {
            let sent = ready!(Pin::new(&mut this.stream).poll_write(context, unsent))?;
            unsent.drain(..sent);
        }
        this.unsent = None;
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.get_mut().stream).poll_shutdown(context)
    }
}
