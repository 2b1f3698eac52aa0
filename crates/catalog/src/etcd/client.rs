//! Calls to whichever member of an etcd cluster answers.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use http::{Uri, uri::PathAndQuery};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use prost::Message;
use tokio::{net::TcpStream, time::Instant};
use tokio_rustls::{
    TlsConnector,
    rustls::{ClientConfig, pki_types::ServerName},
};
use tonic::{
    Code, Request, Status,
    client::Grpc,
    transport::{Channel, Endpoint},
};

use crate::CatalogError;

const CONNECT: Duration = Duration::from_secs(2);
pub(super) const CALL: Duration = Duration::from_secs(5);
/// Long enough to ride out an election.
const RETRY_FOR: Duration = Duration::from_secs(10);
const MAX_REPLY_BYTES: usize = 256 << 20;

/// Gives the TLS settings for each new connection, so that renewed certificates are picked up.
pub type EtcdTls = Arc<dyn Fn() -> Arc<ClientConfig> + Send + Sync>;

pub(super) struct Member {
    /// A host and port.
    pub(super) address: String,
    tls: Option<EtcdTls>,
    channel: Mutex<Option<Channel>>,
}

pub(super) struct Client {
    pub(super) members: Vec<Member>,
    preferred: AtomicUsize,
}

/// Whether a call may be sent again when nobody knows if it arrived.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Repeat {
    Safe,
    Unsafe,
}

fn with_causes(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source())
        .last()
        .map_or_else(String::new, ToString::to_string)
}

impl Member {
    async fn channel(&self) -> Result<Channel, String> {
        if let Some(channel) = self.channel.lock().clone() {
            return Ok(channel);
        }
        let endpoint =
            Endpoint::from_shared(format!("http://{}", self.address)).map_err(|error| with_causes(&error))?;
        let endpoint = endpoint.connect_timeout(CONNECT);
        let channel = match self.tls.clone() {
            None => endpoint.connect().await,
            Some(tls) => {
                endpoint
                    .connect_with_connector(tower::service_fn(move |uri| secure(tls(), uri)))
                    .await
            }
        };
        let channel = channel.map_err(|error| with_causes(&error))?;
        *self.channel.lock() = Some(channel.clone());
        Ok(channel)
    }

    /// The outer error means that nothing was sent.
    pub(super) async fn call<Q, A>(
        &self,
        path: &'static str,
        request: Q,
        patience: Duration,
    ) -> Result<Result<A, Status>, String>
    where
        Q: Message + 'static,
        A: Message + Default + 'static,
    {
        let mut grpc = Grpc::new(self.channel().await?).max_decoding_message_size(MAX_REPLY_BYTES);
        let mut request = Request::new(request);
        // A member that is cut off from the leader then refuses at once, and does not wait for one.
        request
            .metadata_mut()
            .insert("hasleader", tonic::metadata::MetadataValue::from_static("true"));
        let call = async {
            grpc.ready()
                .await
                .map_err(|error| Status::unavailable(with_causes(&error)))?;
            grpc.unary(
                request,
                PathAndQuery::from_static(path),
                tonic_prost::ProstCodec::default(),
            )
            .await
        };
        let reply = tokio::time::timeout(patience, call)
            .await
            .unwrap_or_else(|_| Err(Status::deadline_exceeded("no answer")));
        if reply.is_err() {
            *self.channel.lock() = None;
        }
        Ok(reply.map(tonic::Response::into_inner))
    }
}

async fn secure(
    config: Arc<ClientConfig>,
    uri: Uri,
) -> io::Result<TokioIo<tokio_rustls::client::TlsStream<TcpStream>>> {
    let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
    let socket = TcpStream::connect((host, uri.port_u16().unwrap_or(2379))).await?;
    socket.set_nodelay(true)?;
    let mut config = Arc::unwrap_or_clone(config);
    config.alpn_protocols = vec![b"h2".to_vec()];
    let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
    Ok(TokioIo::new(
        TlsConnector::from(Arc::new(config)).connect(name, socket).await?,
    ))
}

impl Client {
    pub(super) fn new(addresses: Vec<String>, tls: Option<EtcdTls>) -> Self {
        let member = |address| Member {
            address,
            tls: tls.clone(),
            channel: Mutex::default(),
        };
        Self {
            members: addresses.into_iter().map(member).collect(),
            preferred: AtomicUsize::new(std::process::id() as usize),
        }
    }

    pub(super) async fn call<Q, A>(&self, path: &'static str, request: Q, repeat: Repeat) -> Result<A, CatalogError>
    where
        Q: Message + Clone + 'static,
        A: Message + Default + 'static,
    {
        let deadline = Instant::now() + RETRY_FOR;
        loop {
            let turn = self.preferred.load(Ordering::Relaxed);
            let member = &self.members[turn % self.members.len()];
            let (cause, again) = match member.call(path, request.clone(), CALL).await {
                Ok(Ok(reply)) => return Ok(reply),
                Ok(Err(status))
                    if matches!(
                        status.code(),
                        Code::InvalidArgument | Code::FailedPrecondition | Code::NotFound
                    ) =>
                {
                    return Err(CatalogError::Refused(status.message().into()));
                }
                Ok(Err(status)) if status.code() == Code::ResourceExhausted => (status.message().into(), false),
                Ok(Err(status)) => (
                    status.message().into(),
                    repeat == Repeat::Safe || status.message().ends_with("no leader"),
                ),
                Err(cause) => (cause, true),
            };
            let _ = self
                .preferred
                .compare_exchange(turn, turn + 1, Ordering::Relaxed, Ordering::Relaxed);
            if !again || Instant::now() >= deadline {
                return Err(CatalogError::Unavailable(format!(
                    "etcd at {}: {cause}",
                    member.address
                )));
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }
}
