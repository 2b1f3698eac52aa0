//! The admin port. With a certificate it speaks both HTTPS and HTTP, so that health checks and metrics need no change.
//! Credentials are then taken in the clear only from loopback, which is also where a forwarded port arrives.

use std::{io, net::IpAddr, path::Path, sync::Arc, time::Duration};

use axum::{Router, extract::connect_info::Connected, serve::IncomingStream};
use reweave_datapath::net::{Connection, Reloading};
use tokio::{
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_rustls::{TlsAcceptor, rustls::ServerConfig};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_HANDSHAKES: usize = 1024;
/// The first byte of a TLS handshake. No HTTP method begins with it.
const TLS_HANDSHAKE: u8 = 0x16;

/// Clones share it. The default has no certificate.
#[derive(Clone, Default)]
pub struct AdminTls(Option<Arc<Reloading<Arc<ServerConfig>>>>);

impl AdminTls {
    /// Follows the `tls.crt` and `tls.key` in `dir`, if there is one.
    pub fn from_dir(dir: Option<&Path>) -> io::Result<Self> {
        Ok(Self(dir.map(Reloading::server).transpose()?.map(Arc::new)))
    }

    pub fn is_on(&self) -> bool {
        self.0.is_some()
    }
}

/// Who has connected. Requests carry it as axum's `ConnectInfo`.
#[derive(Clone, Copy, Debug)]
pub struct Peer {
    pub(super) address: IpAddr,
    pub(super) has_tls: bool,
    /// It should have used TLS.
    pub(super) lacks_tls: bool,
}

/// Serves until `stop`.
pub async fn serve(
    listener: TcpListener,
    tls: AdminTls,
    routes: Router,
    stop: impl Future<Output = ()> + Send + 'static,
) -> io::Result<()> {
    let port = Port {
        listener,
        tls,
        handshakes: JoinSet::new(),
    };
    let service = routes.into_make_service_with_connect_info::<Peer>();
    axum::serve(port, service).with_graceful_shutdown(stop).await
}

struct Port {
    listener: TcpListener,
    tls: AdminTls,
    /// Side by side, so that a silent client holds up no other.
    handshakes: JoinSet<io::Result<(Connection, Peer)>>,
}

impl axum::serve::Listener for Port {
    type Io = Connection;
    type Addr = Peer;

    async fn accept(&mut self) -> (Connection, Peer) {
        loop {
            tokio::select! {
                accepted = self.listener.accept(), if self.handshakes.len() < MAX_HANDSHAKES => match accepted {
                    Ok((socket, from)) => {
                        let greeting = greet(socket, from.ip().to_canonical(), self.tls.clone());
                        self.handshakes.spawn(async { timeout(HANDSHAKE_TIMEOUT, greeting).await? });
                    }
                    Err(_) => sleep(Duration::from_millis(100)).await,
                },
                Some(ended) = self.handshakes.join_next() => {
                    if let Ok(Ok(ready)) = ended {
                        return ready;
                    }
                }
            }
        }
    }

    fn local_addr(&self) -> io::Result<Peer> {
        Ok(Peer {
            address: self.listener.local_addr()?.ip(),
            has_tls: self.tls.is_on(),
            lacks_tls: false,
        })
    }
}

impl Connected<IncomingStream<'_, Port>> for Peer {
    fn connect_info(stream: IncomingStream<'_, Port>) -> Self {
        *stream.remote_addr()
    }
}

async fn greet(socket: TcpStream, address: IpAddr, tls: AdminTls) -> io::Result<(Connection, Peer)> {
    let mut peer = Peer {
        address,
        has_tls: false,
        lacks_tls: false,
    };
    let AdminTls(Some(config)) = tls else {
        return Ok((Box::new(socket), peer));
    };
    let mut first = [0];
    socket.peek(&mut first).await?;
    if first != [TLS_HANDSHAKE] {
        peer.lacks_tls = !address.is_loopback();
        return Ok((Box::new(socket), peer));
    }
    peer.has_tls = true;
    Ok((Box::new(TlsAcceptor::from(config.get()).accept(socket).await?), peer))
}
