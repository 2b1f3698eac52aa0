//! Accepts connections, and speaks HTTP on them.

use std::{
    any::Any,
    convert::Infallible,
    io,
    net::IpAddr,
    path::PathBuf,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use http::{HeaderValue, Request, Response, StatusCode, header};
use hyper::{
    body::{Body, Incoming},
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::{TokioIo, TokioTimer};
use ipnet::IpNet;
use prometheus::Registry;
use reweave_audit::AuditLog;
use reweave_catalog::{Catalog, Keyring};
use reweave_datapath::{
    Gateway,
    net::{Connection, Listener, Reloading},
};
use reweave_encryption::MasterKeys;
use reweave_types::RootKey;
use tokio::{io::AsyncWriteExt, net::TcpListener, task::JoinSet, time::timeout};
use tokio_rustls::{TlsAcceptor, rustls::ServerConfig};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use crate::{
    access::Keys,
    admission::Admission,
    client::Client,
    domains::Domains,
    guard::Guard,
    metrics::Metrics,
    ops::Ops,
    quota::Quotas,
    recent::Recent,
    socket::{self, MAX_WAIT, Socket},
    turns::{NotFor, Turns},
};

const MAX_CONNECTIONS: usize = 1024;
/// Connections past the limit that get one answer. Any more are closed unanswered.
const MAX_REFUSALS: usize = 256;
const BUFFER_BYTES: usize = 128 << 10;
const MAX_HEADERS: usize = 256;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// For each step of closing a connection.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);
/// How long requests in progress may take to finish when the server stops.
const DRAIN: Duration = Duration::from_secs(20);

pub struct S3Options {
    pub root: RootKey,
    /// `BUCKET.DOMAIN` names a bucket for each of these.
    pub domains: Vec<String>,
    /// A directory with `tls.crt` and `tls.key`, to serve HTTPS.
    pub tls_dir: Option<PathBuf>,
}

/// By default a gateway has no master keys, keeps no audit log and trusts no proxy.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Security {
    pub master_keys: MasterKeys,
    pub audit: AuditLog,
    /// Whose `X-Forwarded-For` and `X-Forwarded-Proto` say where a request comes from, and whether it has TLS.
    pub trusted_proxies: Vec<IpNet>,
}

pub struct S3Server {
    admission: Arc<Admission>,
    guard: Arc<Guard>,
    turns: Turns,
    tls: Option<Reloading<Arc<ServerConfig>>>,
}

impl S3Server {
    pub fn new(catalog: Catalog, gateway: Gateway, options: S3Options, registry: &Registry) -> io::Result<Self> {
        let keyring = Keyring::new(options.root.clone());
        Self::with_keyring(catalog, gateway, options, keyring, registry)
    }

    /// Opens access keys with `keyring`, and takes its previous root key's signatures too.
    pub fn with_keyring(
        catalog: Catalog,
        gateway: Gateway,
        options: S3Options,
        keyring: Keyring,
        registry: &Registry,
    ) -> io::Result<Self> {
        Self::with_security(catalog, gateway, options, keyring, Security::default(), registry)
    }

    pub fn with_security(
        catalog: Catalog,
        gateway: Gateway,
        options: S3Options,
        keyring: Keyring,
        security: Security,
        registry: &Registry,
    ) -> io::Result<Self> {
        let metrics = Arc::new(Metrics::register(registry).map_err(io::Error::other)?);
        let admission = Arc::new(Admission::new(&catalog));
        let turns = Turns::default();
        let ops = Ops {
            admission: admission.clone(),
            keys: Keys {
                catalog: catalog.clone(),
                root: options.root,
                keyring,
                recent: Arc::new(Recent::new(&gateway)),
            },
            buckets: Arc::new(Recent::new(&gateway)),
            horizon: Arc::default(),
            master_keys: security.master_keys,
            quotas: Arc::new(Quotas::new(&catalog, &gateway)),
            catalog,
            gateway,
            metrics,
            turns: turns.clone(),
        };
        let domains = Domains::new(&options.domains);
        Ok(Self {
            admission,
            turns,
            guard: Arc::new(Guard::new(ops, domains, security.trusted_proxies, security.audit)),
            tls: options.tls_dir.as_deref().map(Reloading::server).transpose()?,
        })
    }

    /// Serves until `stop`, and then lets requests in progress finish.
    pub async fn serve(self, mut listener: impl Listener, stop: CancellationToken) {
        if let Some(listener) = (&listener as &dyn Any).downcast_ref::<TcpListener>() {
            socket::limit_unsent(listener);
        }

        let admission = self.admission.clone();
        admission.look().await;
        let _looking = AbortOnDropHandle::new(tokio::spawn(async move { admission.keep_looking().await }));

        let server = Arc::new(self);
        let mut served = JoinSet::new();
        let mut refused = JoinSet::new();
        while let Some(accepted) = stop.run_until_cancelled(listener.next_with_address()).await {
            // Connections that have ended no longer count against the limits.
            while served.try_join_next().is_some() {}
            while refused.try_join_next().is_some() {}
            match accepted {
                Ok((connection, address)) if served.len() < MAX_CONNECTIONS => {
                    served.spawn(server.clone().serve_connection(connection, address, None, stop.clone()));
                }
                Ok((connection, address)) if refused.len() < MAX_REFUSALS => {
                    // One key's flood must not lock the others out.
                    match server.turns.key_with_more_than(MAX_CONNECTIONS / 2).map(NotFor) {
                        None => refused.spawn(server.clone().refuse(connection)),
                        not_for => refused.spawn(server.clone().serve_connection(
                            connection,
                            address,
                            not_for,
                            stop.clone(),
                        )),
                    };
                }
                Ok(_) => {}
                Err(error) => {
                    tracing::warn!("cannot accept a client: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }

        drop(listener);
        let _ = timeout(DRAIN, async { tokio::join!(served.join_all(), refused.join_all()) }).await;
    }

    async fn accept_tls(&self, connection: Connection) -> io::Result<Connection> {
        let Some(tls) = &self.tls else { return Ok(connection) };
        let handshake = TlsAcceptor::from(tls.get()).accept(connection);
        let stream = timeout(HANDSHAKE_TIMEOUT, handshake).await??;
        Ok(Box::new(stream))
    }

    /// With `not_for` it is past the limit, and gets one request, which must come at once.
    async fn serve_connection(
        self: Arc<Self>,
        connection: Connection,
        address: Option<IpAddr>,
        not_for: Option<NotFor>,
        stop: CancellationToken,
    ) -> io::Result<()> {
        let mut socket = Socket::new(self.accept_tls(connection).await?);
        let peer = Client {
            address,
            has_tls: self.tls.is_some(),
        };
        let owes_continue = socket.owes_continue.clone();
        let service = service_fn(|mut request: Request<Incoming>| {
            if let Some(not_for) = &not_for {
                request.extensions_mut().insert(not_for.clone());
            }
            let is_empty = request.body().is_end_stream();
            owes_continue.store(is_empty && expects_continue(&request), Ordering::Relaxed);
            self.clone().answer(request, peer)
        });
        {
            let mut http = http1::Builder::new();
            http.timer(TokioTimer::new())
                .keep_alive(not_for.is_none())
                .header_read_timeout(if not_for.is_none() { MAX_WAIT } else { CLOSE_TIMEOUT })
                .max_buf_size(BUFFER_BYTES)
                .max_headers(MAX_HEADERS);
            let mut serving = std::pin::pin!(http.serve_connection(TokioIo::new(&mut socket), service));
            if stop.run_until_cancelled(&mut serving).await.is_none() {
                serving.as_mut().graceful_shutdown();
                return serving.await.map_err(io::Error::other);
            }
        }
        linger(socket.connection).await
    }

    async fn answer(
        self: Arc<Self>,
        request: Request<Incoming>,
        peer: Client,
    ) -> Result<Response<s3s::Body>, Infallible> {
        let has_body = !request.body().is_end_stream();
        let mut response = self.guard.handle(request, peer).await;
        // A refused body may be unread. The connection then closes, and a client that is not told would reuse it.
        // A client that is told to slow down should not keep a connection from others meanwhile.
        if (has_body && !response.status().is_success()) || response.status() == StatusCode::SERVICE_UNAVAILABLE {
            let close = HeaderValue::from_static("close");
            response.headers_mut().insert(header::CONNECTION, close);
        }
        Ok(response)
    }

    async fn refuse(self: Arc<Self>, connection: Connection) -> io::Result<()> {
        let body = format!(
            "<Error><Code>SlowDown</Code><Message>This gateway has {MAX_CONNECTIONS} connections open.</Message></Error>"
        );
        let reply = format!(
            "HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{body}",
            body.len()
        );
        let mut connection = self.accept_tls(connection).await?;
        timeout(CLOSE_TIMEOUT, connection.write_all(reply.as_bytes())).await??;
        linger(connection).await
    }
}

fn expects_continue(request: &Request<Incoming>) -> bool {
    let expect = request.headers().get(header::EXPECT);
    expect.is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue"))
}

/// Closing with unread bytes resets the connection, which could destroy an error before the client has read it.
async fn linger(mut connection: Connection) -> io::Result<()> {
    let drain = async {
        let _ = connection.shutdown().await;
        tokio::io::copy(&mut connection, &mut tokio::io::sink()).await.map(drop)
    };
    timeout(CLOSE_TIMEOUT, drain).await?
}
