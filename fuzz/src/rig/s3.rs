//! A client of a real S3 gateway. It signs whatever it is given, so that signatures keep no input out.

use std::{collections::BTreeMap, time::Duration};

use prometheus::Registry;
use reweave_datapath::net::Transport;
use reweave_s3::{S3Options, S3Server};
use reweave_types::RootKey;
use ring::{digest, hmac};
use time::OffsetDateTime;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_util::sync::CancellationToken;

use super::{cluster::Cluster, network::Network};

const ADDRESS: &str = "s3";

pub(crate) fn root_key() -> RootKey {
    RootKey {
        access_key: "root".into(),
        secret_key: "the root's secret".into(),
    }
}

pub(crate) fn sha256(bytes: &[u8]) -> String {
    hex::encode(digest::digest(&digest::SHA256, bytes))
}

pub(crate) struct Request {
    method: &'static str,
    /// The path and the query, as a signature has them.
    target: String,
    headers: BTreeMap<&'static str, String>,
    body: Vec<u8>,
    /// The body arrives in pieces of this size.
    pub(crate) piece_bytes: usize,
}

impl Request {
    pub(crate) fn new(method: &'static str, target: &str) -> Self {
        let request = Self {
            method,
            target: target.into(),
            headers: BTreeMap::new(),
            body: Vec::new(),
            piece_bytes: usize::MAX,
        };
        request
            .header("host", ADDRESS)
            .header("x-amz-content-sha256", "UNSIGNED-PAYLOAD")
    }

    /// Its signature is in its body.
    pub(crate) fn form(target: &str, boundary: &str) -> Self {
        let mut request = Self::new("POST", target);
        request.headers.remove("x-amz-content-sha256");
        request.header("content-type", format!("multipart/form-data; boundary={boundary}"))
    }

    pub(crate) fn header(mut self, name: &'static str, value: impl ToString) -> Self {
        self.headers.insert(name, value.to_string());
        self
    }

    pub(crate) fn body(self, body: impl Into<Vec<u8>>) -> Self {
        let body = body.into();
        Self { body, ..self }
    }
}

#[derive(Debug)]
pub(crate) struct Response {
    /// 0 if there was no reply.
    pub(crate) status: u16,
    pub(crate) body: Vec<u8>,
}

impl Response {
    pub(crate) fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }

    fn parse(bytes: &[u8]) -> Option<Self> {
        let head_end = bytes.windows(4).position(|window| window == b"\r\n\r\n")?;
        let status = bytes.split(|&byte| byte == b' ').nth(1)?;
        Some(Self {
            status: str::from_utf8(status).ok()?.parse().ok()?,
            body: bytes[head_end + 4..].to_vec(),
        })
    }
}

pub(crate) struct Client {
    network: Network,
    time: String,
    scope: String,
    key: hmac::Key,
}

impl Client {
    /// Also starts the gateway.
    pub(crate) fn start(cluster: &Cluster) -> Self {
        let options = S3Options {
            root: root_key(),
            domains: Vec::new(),
            tls_dir: None,
        };
        let server = S3Server::new(cluster.store.catalog(), cluster.gateway(), options, &Registry::new());
        let port = cluster.network.listen(ADDRESS);
        tokio::spawn(server.unwrap().serve(port, CancellationToken::new()));

        let now = OffsetDateTime::now_utc();
        let date = now.date().to_string().replace('-', "");
        let (hour, minute, second) = now.to_hms();
        let scope = format!("{date}/us-east-1/s3/aws4_request");
        let mut key = hmac::Key::new(hmac::HMAC_SHA256, format!("AWS4{}", root_key().secret_key).as_bytes());
        for part in scope.split('/') {
            key = hmac::Key::new(hmac::HMAC_SHA256, hmac::sign(&key, part.as_bytes()).as_ref());
        }
        Self {
            network: cluster.network.clone(),
            time: format!("{date}T{hour:02}{minute:02}{second:02}Z"),
            scope,
            key,
        }
    }

    /// `kind` is empty for a head, or else `-PAYLOAD` or `-TRAILER`.
    pub(crate) fn sign(&self, kind: &str, lines: &[&str]) -> String {
        let Self { time, scope, .. } = self;
        let text = format!("AWS4-HMAC-SHA256{kind}\n{time}\n{scope}\n{}", lines.join("\n"));
        hex::encode(hmac::sign(&self.key, text.as_bytes()))
    }

    /// The fields that make `policy`, in base64, a form's.
    pub(crate) fn sign_form(&self, policy: &str) -> [(&'static str, String); 4] {
        [
            ("policy", policy.into()),
            ("x-amz-algorithm", "AWS4-HMAC-SHA256".into()),
            ("x-amz-credential", format!("{}/{}", root_key().access_key, self.scope)),
            ("x-amz-signature", hex::encode(hmac::sign(&self.key, policy.as_bytes()))),
        ]
    }

    /// The head as it is sent, and its signature, which does not depend on the body.
    pub(crate) fn sign_head(&self, request: &Request) -> (String, String) {
        let Request { method, target, .. } = request;
        let mut headers = request.headers.clone();
        headers.insert("x-amz-date", self.time.clone());
        let names = headers.keys().copied().collect::<Vec<_>>().join(";");
        let lines: String = headers.iter().map(|(name, text)| format!("{name}:{text}\n")).collect();

        // In HTTP/1.0 a reply ends with its connection.
        let start = format!(
            "{method} {target} HTTP/1.0\n{lines}content-length:{}\n",
            request.body.len()
        );
        let Some(payload) = headers.get("x-amz-content-sha256") else {
            return (format!("{start}\n").replace('\n', "\r\n"), String::new());
        };

        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let canonical = format!("{method}\n{path}\n{query}\n{lines}\n{names}\n{payload}");
        let signature = self.sign("", &[&sha256(canonical.as_bytes())]);

        let head = format!(
            "{start}authorization:AWS4-HMAC-SHA256 Credential={}/{}, SignedHeaders={names}, Signature={signature}\n\n",
            root_key().access_key,
            self.scope,
        );
        (head.replace('\n', "\r\n"), signature)
    }

    pub(crate) async fn send(&self, request: &Request) -> Response {
        let (head, _signature) = self.sign_head(request);
        let mut connection = self.network.connect(ADDRESS).await.unwrap();
        connection.write_all(head.as_bytes()).await.unwrap();
        for piece in request.body.chunks(request.piece_bytes) {
            tokio::time::sleep(Duration::from_millis(1)).await;
            // The gateway may have refused the request already.
            if connection.write_all(piece).await.is_err() {
                break;
            }
        }

        let mut reply = Vec::new();
        connection.read_to_end(&mut reply).await.unwrap();
        Response::parse(&reply).unwrap_or(Response { status: 0, body: reply })
    }
}
