use std::{
    any::Any,
    convert::Infallible,
    io,
    path::PathBuf,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use hyper::{body::Body, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use prometheus::Registry;
use reweave_catalog::Catalog;
use reweave_datapath::{
    Gateway,
    net::{Connection, Listener, Reloading},
};
use reweave_types::RootKey;
use tokio::{io::AsyncWriteExt, net::TcpListener, task::JoinSet, time::timeout};
use tokio_rustls::{TlsAcceptor, rustls::ServerConfig};
use tokio_util::sync::CancellationToken;

use crate::{
    access::{Domains, Keys},
    guard::Guard,
    metrics::Metrics,
    ops::Ops,
    socket::{self, PATIENCE, Socket},
};

const MAX_CONNECTIONS: usize = 1024;
/// Connections past the limit that are told so. Any more are closed unanswered.
const MAX_REFUSALS: usize = 256;
const BUFFER_BYTES: usize = 128 << 10;
const MAX_HEADERS: usize = 256;
const BRIEF: Duration = Duration::from_secs(2);
/// How long requests in progress may take to finish when the server stops.
const DRAIN: Duration = Duration::from_secs(20);

pub struct S3Options {
    pub root: RootKey,
    /// `BUCKET.DOMAIN` names a bucket for each of these.
    pub domains: Vec<String>,
    /// A directory with `tls.crt` and `tls.key`, to serve HTTPS.
    pub tls_dir: Option<PathBuf>,
}

pub struct S3Server {
    guard: Guard,
    tls: Option<Reloading<Arc<ServerConfig>>>,
}

impl S3Server {
    pub fn new(catalog: Catalog, gateway: Gateway, options: S3Options, registry: &Registry) -> io::Result<Self> {
        let metrics = Arc::new(Metrics::register(registry).map_err(io::Error::other)?);
        let ops = Ops {
            keys: Keys {
                catalog: catalog.clone(),
                root: options.root,
            },
            catalog,
            gateway,
            metrics,
        };
        let domains = Domains(
            options
                .domains
                .iter()
                .map(|domain| domain.to_ascii_lowercase())
                .collect(),
        );
        Ok(Self {
            guard: Guard::new(ops, domains),
            tls: options.tls_dir.as_deref().map(Reloading::server).transpose()?,
        })
    }

    /// Serves until `stop`, and then lets requests in progress finish.
    pub async fn serve(self, mut listener: impl Listener, stop: CancellationToken) {
        if let Some(listener) = (&listener as &dyn Any).downcast_ref::<TcpListener>() {
            socket::limit_unsent(listener);
        }
        let (server, mut served, mut refused) = (Arc::new(self), JoinSet::new(), JoinSet::new());
        while let Some(accepted) = stop.run_until_cancelled(listener.next()).await {
            while served.try_join_next().or_else(|| refused.try_join_next()).is_some() {}
            match accepted {
                Ok(connection) if served.len() < MAX_CONNECTIONS => {
                    drop(served.spawn(server.clone().converse(connection, stop.clone())))
                }
                Ok(connection) if refused.len() < MAX_REFUSALS => {
                    drop(refused.spawn(server.clone().refuse(connection)))
                }
                Ok(_) => {}
                Err(error) => {
                    tracing::warn!("cannot accept a client: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
        drop(listener);
        let _ = timeout(DRAIN, served.join_all()).await;
    }

    async fn secure(&self, connection: Connection) -> io::Result<Connection> {
        let Some(tls) = &self.tls else { return Ok(connection) };
        Ok(Box::new(
            timeout(5 * BRIEF, TlsAcceptor::from(tls.get()).accept(connection)).await??,
        ))
    }

    async fn converse(self: Arc<Self>, connection: Connection, stop: CancellationToken) -> io::Result<()> {
        let mut socket = Socket::new(self.secure(connection).await?);
        let owes_continue = socket.owes_continue.clone();
        let service = service_fn(|request: http::Request<hyper::body::Incoming>| {
            let expects = request
                .headers()
                .get("expect")
                .is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue"));
            owes_continue.store(expects && request.body().is_end_stream(), Ordering::Relaxed);
            let (server, has_body) = (self.clone(), !request.body().is_end_stream());
            async move {
                let mut response = server.guard.handle(request).await;
                // A refused body may be unread. The connection then closes, and a client that is not told would reuse it.
                if has_body && !response.status().is_success() {
                    response
                        .headers_mut()
                        .insert(http::header::CONNECTION, http::HeaderValue::from_static("close"));
                }
                Ok::<_, Infallible>(response)
            }
        });
        {
            let mut http = http1::Builder::new();
            http.timer(TokioTimer::new())
                .header_read_timeout(PATIENCE)
                .max_buf_size(BUFFER_BYTES)
                .max_headers(MAX_HEADERS);
            let mut conversation = std::pin::pin!(http.serve_connection(TokioIo::new(&mut socket), service));
            if stop.run_until_cancelled(&mut conversation).await.is_none() {
                conversation.as_mut().graceful_shutdown();
                return conversation.await.map_err(io::Error::other);
            }
        }
        linger(socket.connection).await
    }

    async fn refuse(self: Arc<Self>, connection: Connection) -> io::Result<()> {
        let body = format!(
            "<Error><Code>SlowDown</Code><Message>This gateway has {MAX_CONNECTIONS} connections open.</Message></Error>"
        );
        let reply = format!(
            "HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{body}",
            body.len()
        );
        let mut connection = self.secure(connection).await?;
        timeout(BRIEF, connection.write_all(reply.as_bytes())).await??;
        linger(connection).await
    }
}

/// Closing with unread bytes resets the connection, which could destroy an error before the client has read it.
async fn linger(mut connection: Connection) -> io::Result<()> {
    let drain = async {
        let _ = connection.shutdown().await;
        tokio::io::copy(&mut connection, &mut tokio::io::sink()).await.map(drop)
    };
    timeout(BRIEF, drain).await?
}
