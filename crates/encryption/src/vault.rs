//! Master keys that stay in Vault's transit engine. Nothing is cached, so a key that Vault withdraws is gone at once.

use std::{fmt::Display, fs, io, path::PathBuf, time::Duration};

use base64::{Engine, prelude::BASE64_STANDARD};
use parking_lot::Mutex;
use reqwest::{Certificate, Client, StatusCode, header::HeaderValue};
use reweave_catalog::records::KeyVersion;
use serde::Deserialize;
use serde_json::{Value, json};
use url::Url;
use zeroize::Zeroizing;

use crate::{
    data_key::{DataKey, key_bytes},
    error::KeyError,
};

const TIMEOUT: Duration = Duration::from_secs(10);
const DEFAULT_MOUNT: &str = "/v1/transit";
const MAX_REPLY_BYTES: usize = 64 << 10;

pub struct Vault {
    /// Of the engine.
    url: Url,
    token: VaultInput,
    authority: Option<VaultInput>,
    /// With the authority that it trusts.
    client: Mutex<Option<(Option<String>, Client)>>,
}

pub enum VaultInput {
    /// It is read for each call, so that it can come late, and be replaced.
    File(PathBuf),
    Text(String),
}

impl VaultInput {
    fn read(&self, what: &str) -> Result<String, KeyError> {
        match self {
            Self::File(path) => {
                fs::read_to_string(path).map_err(|error| unusable(what, format!("cannot be read: {error}")))
            }
            Self::Text(text) => Ok(text.clone()),
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Reply {
    data: Data,
    errors: Vec<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Data {
    plaintext: String,
    ciphertext: String,
}

impl Vault {
    /// `url` is the engine's, such as `https://vault:8200/v1/transit`, which is also what one with no path means.
    /// `authority` has PEM certificates to trust in place of the system's. Only a wrong `url` is an error.
    pub fn new(url: &str, token: VaultInput, authority: Option<VaultInput>) -> io::Result<Self> {
        Ok(Self {
            url: engine_url(url).map_err(|why| io::Error::other(format!("Vault's address {why}")))?,
            token,
            authority,
            client: Mutex::default(),
        })
    }

    /// Whether the token and the authority can be used now. Vault is not asked.
    pub fn check(&self) -> Result<(), KeyError> {
        self.token()?;
        self.client().map(drop)
    }

    /// Unlike `encrypt`, this never makes a master key that is missing.
    pub(crate) async fn new_data_key(&self, name: &str) -> Result<(DataKey, KeyVersion, Vec<u8>), KeyError> {
        let data = self.call("datakey/plaintext", name, json!({ "bits": 256 })).await?;
        let (version, wrapped) = data.wrapped()?;
        Ok((data.key()?, version, wrapped))
    }

    /// For a master key that is known to exist.
    pub(crate) async fn wrap(&self, name: &str, key: &DataKey) -> Result<(KeyVersion, Vec<u8>), KeyError> {
        let body = json!({ "plaintext": BASE64_STANDARD.encode(&key.bytes[..]) });
        self.call("encrypt", name, body).await?.wrapped()
    }

    pub(crate) async fn unwrap(&self, name: &str, version: KeyVersion, wrapped: &[u8]) -> Result<DataKey, KeyError> {
        let body = json!({ "ciphertext": format!("{version}:{}", BASE64_STANDARD.encode(wrapped)) });
        self.call("decrypt", name, body).await?.key()
    }

    async fn call(&self, operation: &str, name: &str, body: Value) -> Result<Data, KeyError> {
        let engine = self.url.as_str().trim_end_matches('/');
        let request = self.client()?.post(format!("{engine}/{operation}/{name}"));
        let request = request.header("x-vault-token", self.token()?).json(&body);
        let mut response = request.send().await.map_err(no_answer)?;
        let mut bytes = Zeroizing::new(Vec::new());
        while bytes.len() <= MAX_REPLY_BYTES
            && let Some(more) = response.chunk().await.map_err(no_answer)?
        {
            bytes.extend_from_slice(&more);
        }

        let reply: Reply = serde_json::from_slice(&bytes).unwrap_or_default();
        let why = || Vec::from_iter(reply.errors.iter().flat_map(|error| error.split_whitespace())).join(" ");
        match response.status() {
            StatusCode::OK => Ok(reply.data),
            StatusCode::BAD_REQUEST => Err(KeyError::Missing(format!(
                "Vault cannot use the master key {name}: {}",
                why()
            ))),
            status => Err(KeyError::Unavailable(format!(
                "Vault answers {status} for the master key {name}: {}",
                why()
            ))),
        }
    }

    fn client(&self) -> Result<Client, KeyError> {
        let authority = self
            .authority
            .as_ref()
            .map(|input| input.read("authority"))
            .transpose()?;
        let mut last = self.client.lock();
        if let Some((trusted, client)) = &*last
            && *trusted == authority
        {
            return Ok(client.clone());
        }

        // Each request carries the token, so it goes to no proxy and follows no redirect.
        let mut builder = Client::builder()
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .timeout(TIMEOUT);
        if let Some(pem) = &authority {
            let certificates = Certificate::from_pem_bundle(pem.as_bytes())
                .ok()
                .filter(|all| !all.is_empty());
            builder =
                builder.tls_certs_only(certificates.ok_or_else(|| unusable("authority", "is no PEM certificate"))?);
        } else if self.url.scheme() == "http" {
            builder = builder.tls_certs_only([]);
        }
        let client = builder
            .build()
            .map_err(|error| unusable("authority", format!("cannot be used: {error}")))?;
        *last = Some((authority, client.clone()));
        Ok(client)
    }

    fn token(&self) -> Result<HeaderValue, KeyError> {
        let text = Zeroizing::new(self.token.read("token")?);
        let token = HeaderValue::from_str(text.trim_start_matches('\u{feff}').trim()).ok();
        let token = token.filter(|token| !token.is_empty());
        let mut token = token.ok_or_else(|| unusable("token", "is empty, or not one line"))?;
        token.set_sensitive(true);
        Ok(token)
    }
}

impl Data {
    fn key(&self) -> Result<DataKey, KeyError> {
        let bytes = Zeroizing::new(BASE64_STANDARD.decode(&self.plaintext).unwrap_or_default());
        key_bytes(&bytes).map(DataKey::new).ok_or_else(not_transit)
    }

    /// From `vault:vVERSION:BASE64`.
    fn wrapped(&self) -> Result<(KeyVersion, Vec<u8>), KeyError> {
        let split = || {
            let (number, text) = self.ciphertext.strip_prefix("vault:v")?.split_once(':')?;
            Some((
                KeyVersion::Vault(number.parse().ok()?),
                BASE64_STANDARD.decode(text).ok()?,
            ))
        };
        split().ok_or_else(not_transit)
    }
}

fn unusable(what: &str, why: impl Display) -> KeyError {
    KeyError::Unavailable(format!("Vault's {what} {why}"))
}

fn not_transit() -> KeyError {
    KeyError::Unavailable("Vault's answer is not that of a transit engine".into())
}

fn no_answer(error: reqwest::Error) -> KeyError {
    KeyError::Unavailable(format!("Vault does not answer: {}", reweave_types::root_cause(&error)))
}

fn engine_url(text: &str) -> Result<Url, &'static str> {
    let mut url = Url::parse(text).map_err(|_| "is no URL; write it like https://vault.example:8200")?;
    if !reweave_types::is_private_route(url.scheme(), url.host_str()) {
        return Err("must be https, or http on loopback, since data keys travel to it");
    }
    if url.query().is_some() || url.fragment().is_some() || url.password().is_some() {
        return Err("may have only a host, a port and the engine's path");
    }
    if url.path() == "/" {
        url.set_path(DEFAULT_MOUNT);
    }
    Ok(url)
}
