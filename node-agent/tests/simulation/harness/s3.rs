//! A real S3 gateway on the simulated network, and a client that signs its requests.

use std::{collections::BTreeMap, time::Duration};

use prometheus::Registry;
use reweave_catalog::{Catalog, Keyring};
use reweave_datapath::{Gateway, net::Transport};
use reweave_s3::{S3Options, S3Server, Security};
use reweave_types::RootKey;
use ring::{digest, hmac};
use time::OffsetDateTime;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::timeout,
};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use super::{network::Host, secrecy::master_keys};

const PATIENCE: Duration = Duration::from_secs(120);

pub(crate) fn root_key() -> RootKey {
    RootKey {
        access_key: "root".into(),
        secret_key: "the root's secret".into(),
    }
}

/// Clients reach it under its host's name.
pub(crate) fn serve(host: &Host) -> AbortOnDropHandle<()> {
    serve_on(host, host.catalog())
}

pub(crate) fn serve_on(host: &Host, catalog: Catalog) -> AbortOnDropHandle<()> {
    let options = S3Options {
        root: root_key(),
        domains: Vec::new(),
        tls_dir: None,
    };
    let gateway = Gateway::new(&host.name, catalog.clone(), host.peers());
    let mut security = Security::default();
    // As in the middle of a rotation, which has reached only one of them.
    security.master_keys = master_keys(if host.name == "gateway0" { &[2, 1] } else { &[1, 2] });
    let server = S3Server::with_security(catalog, gateway, options, keyring(), security, &Registry::new()).unwrap();
    AbortOnDropHandle::new(tokio::spawn(server.serve(host.listen(), CancellationToken::new())))
}

/// One for all processes, since each would have to derive its key.
pub(crate) fn keyring() -> Keyring {
    thread_local!(static KEYRING: Keyring = Keyring::new(root_key()));
    KEYRING.with(Keyring::clone)
}

pub(crate) struct Request {
    pub(crate) method: &'static str,
    /// The path, and a query in the form that a signature has.
    pub(crate) target: String,
    pub(crate) headers: BTreeMap<&'static str, String>,
    pub(crate) body: Vec<u8>,
}

impl Request {
    pub(crate) fn new(method: &'static str, target: impl Into<String>) -> Self {
        Self {
            method,
            target: target.into(),
            headers: BTreeMap::new(),
            body: Vec::new(),
        }
    }

    pub(crate) fn header(mut self, name: &'static str, value: impl ToString) -> Self {
        self.headers.insert(name, value.to_string());
        self
    }

    pub(crate) fn body(mut self, body: impl Into<Vec<u8>>) -> Self {
        self.body = body.into();
        self
    }

    /// In HTTP/1.0, where a reply ends with its connection.
    fn signed_head(&self, key: &RootKey) -> String {
        let now = OffsetDateTime::now_utc();
        let date = now.date().to_string().replace('-', "");
        let time = format!("{date}T{:02}{:02}{:02}Z", now.hour(), now.minute(), now.second());
        let scope = format!("{date}/us-east-1/s3/aws4_request");

        let mut headers = self.headers.clone();
        headers.insert("host", "s3".into());
        headers.insert("x-amz-content-sha256", "UNSIGNED-PAYLOAD".into());
        headers.insert("x-amz-date", time.clone());
        let names = Vec::from_iter(headers.keys().copied()).join(";");
        let lines: String = headers
            .iter()
            .map(|(name, value)| format!("{name}:{value}\n"))
            .collect();

        let Self { method, target, .. } = self;
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let canonical = format!("{method}\n{path}\n{query}\n{lines}\n{names}\nUNSIGNED-PAYLOAD");
        let hash = hex::encode(digest::digest(&digest::SHA256, canonical.as_bytes()));
        let text = format!("AWS4-HMAC-SHA256\n{time}\n{scope}\n{hash}");

        let sign = |key: Vec<u8>, text: &str| {
            let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), text.as_bytes());
            tag.as_ref().to_vec()
        };
        let secret = format!("AWS4{}", key.secret_key).into_bytes();
        let signature = hex::encode(scope.split('/').chain([&*text]).fold(secret, sign));
        let id = &key.access_key;
        let head = format!(
            "{method} {target} HTTP/1.0\n{lines}content-length:{}\n\
             authorization:AWS4-HMAC-SHA256 Credential={id}/{scope}, SignedHeaders={names}, Signature={signature}\n\n",
            self.body.len(),
        );
        head.replace('\n', "\r\n")
    }

    pub(crate) async fn send(&self, from: &Host, gateway: &str, key: &RootKey) -> Response {
        let exchange = async {
            let mut connection = from.connect(gateway).await.ok()?;
            let request = [self.signed_head(key).as_bytes(), &self.body].concat();
            // The gateway may refuse it before it has all been sent.
            let _ = connection.write_all(&request).await;
            let mut reply = Vec::new();
            connection.read_to_end(&mut reply).await.ok()?;
            Response::parse(&reply)
        };
        timeout(PATIENCE, exchange).await.ok().flatten().unwrap_or_default()
    }
}

#[derive(Debug, Default)]
pub(crate) struct Response {
    /// 0 if there was no whole reply.
    pub(crate) status: u16,
    head: String,
    pub(crate) body: Vec<u8>,
}

impl Response {
    fn parse(reply: &[u8]) -> Option<Self> {
        let head_end = reply.windows(4).position(|window| window == b"\r\n\r\n")?;
        let head = String::from_utf8_lossy(&reply[..head_end]).into_owned();
        let mut response = Self {
            status: head.split(' ').nth(1)?.parse().ok()?,
            body: reply[head_end + 4..].to_vec(),
            head,
        };
        // A copy that has kept its connection alive can fail after its head.
        if response.status == 200 && response.element("Code").is_some() {
            response.status = 500;
        }
        let is_whole = |len: &str| len.parse() == Ok(response.body.len());
        response
            .header("content-length")
            .is_none_or(is_whole)
            .then_some(response)
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.head
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    /// The text of the first XML element with this name.
    pub(crate) fn element(&self, name: &str) -> Option<&str> {
        element(str::from_utf8(&self.body).ok()?, name)
    }

    /// The texts of all of them.
    pub(crate) fn elements(&self, name: &str) -> Vec<String> {
        let xml = String::from_utf8_lossy(&self.body);
        let start = format!("<{name}>");
        let texts = xml.split(&start).skip(1).filter_map(|rest| rest.split('<').next());
        texts.map(String::from).collect()
    }

    pub(crate) fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }

    /// Whether the request may or may not have been carried out.
    pub(crate) fn is_in_doubt(&self) -> bool {
        self.status == 0 || self.status >= 500
    }
}

/// The text of the first element with this name.
pub(crate) fn element<'a>(xml: &'a str, name: &str) -> Option<&'a str> {
    let (_, rest) = xml.split_once(&format!("<{name}>"))?;
    rest.split('<').next()
}
