//! Calls to whichever member of an etcd cluster answers.

use std::{io, sync::Arc, time::Duration};

use futures::stream;
use http::{Uri, uri::PathAndQuery};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use prost::Message;
use reweave_types::root_cause;
use tokio::{net::TcpStream, time::Instant};
use tokio_rustls::{
    TlsConnector,
    rustls::{ClientConfig, pki_types::ServerName},
};
use tonic::{
    Request, Response, Status, Streaming,
    client::Grpc,
    metadata::MetadataValue,
    transport::{Channel, Endpoint},
};
use tonic_prost::ProstCodec;

use super::{
    errors::{CallError, Failure, Repeat},
    metrics::fetch_quota,
    preference::Preference,
    wire::RangeRequest,
};
use crate::CatalogError;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const CALL_TIMEOUT: Duration = Duration::from_secs(5);
/// Long enough to ride out an election.
const RETRY_FOR: Duration = Duration::from_secs(10);
/// etcd closes a connection that pings more often than every 5 seconds.
const PING_EVERY: Duration = Duration::from_secs(6);
const QUOTA_KEPT_FOR: Duration = Duration::from_secs(60);
const MAX_REPLY_BYTES: usize = 256 << 20;

/// Gives the TLS settings for each new connection, so that renewed certificates are picked up.
pub type EtcdTls = Arc<dyn Fn() -> Arc<ClientConfig> + Send + Sync>;

pub(super) struct Member {
    /// A host and port.
    address: String,
    tls: Option<EtcdTls>,
    channel: Mutex<Option<Channel>>,
    quota: Mutex<Option<KnownQuota>>,
}

#[derive(Clone, Copy)]
struct KnownQuota {
    bytes: Option<u64>,
    asked: Instant,
}

pub(super) struct Client {
    pub(super) members: Vec<Arc<Member>>,
    preference: Preference,
}

impl Member {
    async fn channel(&self) -> Result<Channel, String> {
        if let Some(channel) = self.channel.lock().clone() {
            return Ok(channel);
        }
        let channel = self.connect(self.endpoint()?).await?;
        *self.channel.lock() = Some(channel.clone());
        Ok(channel)
    }

    fn endpoint(&self) -> Result<Endpoint, String> {
        Endpoint::from_shared(format!("http://{}", self.address)).map_err(|error| root_cause(&error))
    }

    async fn connect(&self, endpoint: Endpoint) -> Result<Channel, String> {
        let endpoint = endpoint.connect_timeout(CONNECT_TIMEOUT);
        let channel = match self.tls.clone() {
            None => endpoint.connect().await,
            Some(tls) => {
                let connector = tower::service_fn(move |uri| connect_tls(tls(), uri, b"h2"));
                endpoint.connect_with_connector(connector).await
            }
        };
        channel.map_err(|error| root_cause(&error))
    }

    pub(super) async fn call<Q, A>(&self, path: &'static str, request: Q, timeout: Duration) -> Result<A, CallError>
    where
        Q: Message + 'static,
        A: Message + Default + 'static,
    {
        let channel = self.channel().await.map_err(CallError::NotSent)?;
        let call = async {
            let mut grpc = ready(channel).await?;
            let path = PathAndQuery::from_static(path);
            grpc.unary(needing_leader(request), path, ProstCodec::default()).await
        };
        let reply = within(timeout, call).await;
        if reply.is_err() {
            *self.channel.lock() = None;
        }
        reply
    }

    /// For a member whose status lacks it.
    pub(super) async fn quota_from_metrics(&self) -> Option<u64> {
        let known = *self.quota.lock();
        if let Some(known) = known.filter(|known| known.asked.elapsed() < QUOTA_KEPT_FOR) {
            return known.bytes;
        }
        let fetched = tokio::time::timeout(CONNECT_TIMEOUT, self.fetch_quota()).await;
        let bytes = fetched.ok().flatten().or(known.and_then(|known| known.bytes));
        let asked = Instant::now();
        *self.quota.lock() = Some(KnownQuota { bytes, asked });
        bytes
    }

    async fn fetch_quota(&self) -> Option<u64> {
        let address = &self.address;
        let Some(tls) = &self.tls else {
            return fetch_quota(TcpStream::connect(address).await.ok()?, address).await;
        };
        let stream = connect_tls(tls(), address.parse().ok()?, b"http/1.1").await.ok()?;
        fetch_quota(stream.into_inner(), address).await
    }

    /// Sends one request, whose replies go on until the member is lost. They have a connection of their own, so that
    /// those left unread hold up no other call.
    pub(super) async fn stream<Q, A>(&self, path: &'static str, request: Q) -> Result<Streaming<A>, CallError>
    where
        Q: Message + 'static,
        A: Message + Default + 'static,
    {
        let endpoint = self.endpoint().map_err(CallError::NotSent)?;
        let endpoint = endpoint
            .http2_keep_alive_interval(PING_EVERY)
            .keep_alive_timeout(CALL_TIMEOUT)
            .keep_alive_while_idle(true);
        let channel = self.connect(endpoint).await.map_err(CallError::NotSent)?;
        let call = async {
            let mut grpc = ready(channel).await?;
            let requests = stream::iter([request]);
            let path = PathAndQuery::from_static(path);
            grpc.streaming(needing_leader(requests), path, ProstCodec::default())
                .await
        };
        within(CALL_TIMEOUT, call).await
    }
}

async fn ready(channel: Channel) -> Result<Grpc<Channel>, Status> {
    let mut grpc = Grpc::new(channel).max_decoding_message_size(MAX_REPLY_BYTES);
    match grpc.ready().await {
        Ok(()) => Ok(grpc),
        Err(error) => Err(Status::unavailable(root_cause(&error))),
    }
}

/// A member that is cut off from the leader refuses this at once, and does not wait for one.
fn needing_leader<T>(message: T) -> Request<T> {
    let mut request = Request::new(message);
    request
        .metadata_mut()
        .insert("hasleader", MetadataValue::from_static("true"));
    request
}

async fn within<A>(timeout: Duration, call: impl Future<Output = Result<Response<A>, Status>>) -> Result<A, CallError> {
    let reply = tokio::time::timeout(timeout, call)
        .await
        .unwrap_or_else(|_| Err(Status::deadline_exceeded("no answer")));
    reply.map(Response::into_inner).map_err(CallError::Failed)
}

async fn connect_tls(
    config: Arc<ClientConfig>,
    uri: Uri,
    protocol: &[u8],
) -> io::Result<TokioIo<tokio_rustls::client::TlsStream<TcpStream>>> {
    let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
    let socket = TcpStream::connect((host, uri.port_u16().unwrap_or(2379))).await?;
    socket.set_nodelay(true)?;

    let mut config = Arc::unwrap_or_clone(config);
    config.alpn_protocols = vec![protocol.to_vec()];
    let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
    let stream = TlsConnector::from(Arc::new(config)).connect(name, socket).await?;
    Ok(TokioIo::new(stream))
}

impl Client {
    pub(super) fn new(addresses: Vec<String>, tls: Option<EtcdTls>) -> Self {
        let member = |address| Member {
            address,
            tls: tls.clone(),
            channel: Mutex::default(),
            quota: Mutex::default(),
        };
        Self {
            preference: Preference::new(addresses.len()),
            members: addresses.into_iter().map(member).map(Arc::new).collect(),
        }
    }

    pub(super) async fn call<Q, A>(&self, path: &'static str, request: Q, repeat: Repeat) -> Result<A, CatalogError>
    where
        Q: Message + Clone + 'static,
        A: Message + Default + 'static,
    {
        let reply = self.try_members(path, request, repeat).await;
        reply.map_err(Failure::into_catalog_error)
    }

    /// Calls one member after another, until one answers or the call must be given up.
    pub(super) async fn try_members<Q, A>(&self, path: &'static str, request: Q, repeat: Repeat) -> Result<A, Failure>
    where
        Q: Message + Clone + 'static,
        A: Message + Default + 'static,
    {
        self.look_home();
        let deadline = Instant::now() + RETRY_FOR;
        loop {
            let turn = self.preference.current();
            let member = &self.members[turn];
            let error = match member.call(path, request.clone(), CALL_TIMEOUT).await {
                Ok(reply) => return Ok(reply),
                Err(error) => error,
            };

            let address = member.address.clone();
            if error.is_refusal() {
                return Err(Failure { address, error });
            }
            self.preference.leave(turn);
            if !error.allows_retry(repeat) || Instant::now() >= deadline {
                return Err(Failure { address, error });
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }

    /// The member that is asked first, which is one that has answered unless a call has failed since.
    pub(super) fn preferred(&self) -> &Member {
        &self.members[self.preference.current()]
    }

    /// Otherwise a rolling restart would leave all processes on one member. No call waits for this.
    fn look_home(&self) {
        let Some(home) = self.preference.home_to_try() else {
            return;
        };
        let member = self.members[home].clone();
        let preference = self.preference.clone();
        tokio::spawn(async move {
            let read = RangeRequest::of_key(vec![0]);
            if member
                .call::<_, ()>(RangeRequest::PATH, read, CONNECT_TIMEOUT)
                .await
                .is_ok()
            {
                preference.go_home();
            }
        });
    }
}
