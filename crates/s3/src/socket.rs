//! A client's connection, and how slow it may be.

use std::{
    io,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use reweave_datapath::net::Connection;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpListener,
    time::{Instant, Sleep},
};

/// The longest that a client may keep us waiting.
pub(crate) const MAX_WAIT: Duration = Duration::from_secs(60);
const LEAST_BYTES_PER_SECOND: u32 = 1024;

/// Left to itself, the kernel queues megabytes for each slow reader, and takes more only once a third of them have
/// gone. That can be minutes, in which the reader looks stalled. Connections inherit this from their listener.
#[cfg(target_os = "linux")]
pub(crate) fn limit_unsent(listener: &TcpListener) {
    const UNSENT_BYTES: u32 = 64 << 10;
    if let Err(error) = socket2::SockRef::from(listener).set_tcp_notsent_lowat(UNSENT_BYTES) {
        tracing::warn!("cannot limit what the kernel queues for slow clients: {error}");
    }
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn limit_unsent(_: &TcpListener) {}

/// Time spent waiting for a client runs a balance down, and bytes that it moves top it up. So a client is cut off if
/// it stalls, or if it only trickles.
pub(crate) struct WaitBudget {
    left: Duration,
    waiting: Option<Pin<Box<Sleep>>>,
}

impl WaitBudget {
    pub(crate) fn new() -> Self {
        Self {
            left: MAX_WAIT,
            waiting: None,
        }
    }

    /// Ready once the balance has run out.
    pub(crate) fn poll_wait(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let sleep = self
            .waiting
            .get_or_insert_with(|| Box::pin(tokio::time::sleep(self.left)));
        sleep.as_mut().poll(context)
    }

    pub(crate) fn moved(&mut self, bytes: usize) {
        if let Some(sleep) = self.waiting.take() {
            self.left = sleep.deadline().saturating_duration_since(Instant::now());
        }
        let earned = Duration::from_secs(bytes as u64) / LEAST_BYTES_PER_SECOND;
        self.left = MAX_WAIT.min(self.left + earned);
    }
}

pub(crate) struct Socket {
    pub(crate) connection: Connection,
    /// Set to send `100 Continue` ahead of the next reply. hyper leaves it out for an empty body, and Python's SDK then
    /// misreads the reply after that.
    pub(crate) owes_continue: Arc<AtomicBool>,
    unsent_continue: &'static [u8],
    wait_budget: WaitBudget,
}

impl Socket {
    pub(crate) fn new(connection: Connection) -> Self {
        Self {
            connection,
            owes_continue: Arc::default(),
            unsent_continue: &[],
            wait_budget: WaitBudget::new(),
        }
    }

    /// Charges a write to the wait budget, and fails it if that has run out.
    fn timed(&mut self, context: &mut Context<'_>, written: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        match written {
            Poll::Pending => {
                ready!(self.wait_budget.poll_wait(context));
                Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
            }
            Poll::Ready(Ok(bytes)) => {
                self.wait_budget.moved(bytes);
                Poll::Ready(Ok(bytes))
            }
            Poll::Ready(Err(error)) => Poll::Ready(Err(error)),
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.connection).poll_read(context, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[io::IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        if this.owes_continue.swap(false, Ordering::Relaxed) {
            this.unsent_continue = b"HTTP/1.1 100 Continue\r\n\r\n";
        }
        while !this.unsent_continue.is_empty() {
            let written = Pin::new(&mut this.connection).poll_write(context, this.unsent_continue);
            let sent = ready!(this.timed(context, written))?;
            this.unsent_continue = &this.unsent_continue[sent..];
        }
        let written = Pin::new(&mut this.connection).poll_write_vectored(context, slices);
        this.timed(context, written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = Pin::new(&mut self.connection).poll_flush(context).map_ok(|()| 0);
        self.timed(context, flushed).map_ok(drop)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let closed = Pin::new(&mut self.connection).poll_shutdown(context).map_ok(|()| 0);
        self.timed(context, closed).map_ok(drop)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_reader_that_stalls_or_trickles_is_cut_off_and_a_slow_one_is_not() {
        for (bytes_per_second, survives) in [(0, false), (100, false), (2000, true)] {
            let (ours, mut theirs) = tokio::io::duplex(4096);
            tokio::spawn(async move {
                while theirs.read_exact(&mut vec![0; bytes_per_second]).await.is_ok() {
                    tokio::time::sleep(Duration::from_secs(1)).await;
                }
            });
            let written = Socket::new(Box::new(ours)).write_all(&[0; 500_000]).await;
            assert_eq!(written.is_ok(), survives);
        }
    }
}
