//! A client of the admin API.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::{Certificate, Method, StatusCode, Url};
use reweave_types::{RootKey, root_cause};
use serde::{Serialize, de::DeserializeOwned};

use crate::locations::DEFAULT_ADMIN_ADDRESS;

/// How long a coordinator may be away before a wait for its work is given up.
pub(super) const MAX_OUTAGE: Duration = Duration::from_secs(120);

pub(crate) struct Client {
    http: reqwest::Client,
    pub(super) base: Url,
    pub(super) root: RootKey,
}

/// The request may not have arrived, and may work later.
#[derive(Debug)]
pub(super) struct Unreachable(String);

impl std::fmt::Display for Unreachable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

#[derive(Debug)]
struct NotFound(String);

impl std::fmt::Display for NotFound {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

/// The path of one item, whatever its name holds.
pub(super) fn item_path(kind: &str, name: &str) -> String {
    format!("{kind}/{}", utf8_percent_encode(name, NON_ALPHANUMERIC))
}

impl Client {
    /// With an `authority`, which is PEM, the address must be an https one.
    pub(crate) fn new(address: &str, root: RootKey, authority: Option<String>) -> Result<Self> {
        let usual = if authority.is_some() { "https://" } else { "http://" };
        let scheme = if address.contains("://") { "" } else { usual };
        let base = format!("{scheme}{}/v1/", address.trim_end_matches('/'));
        let base = Url::parse(&base).with_context(|| {
            format!("{address:?} is not an admin address; write it like http://{DEFAULT_ADMIN_ADDRESS}")
        })?;

        // The request carries the root secret, so it goes to no proxy and follows no redirect.
        let mut builder = reqwest::Client::builder()
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(Duration::from_secs(5))
            .read_timeout(Duration::from_secs(60));
        if let Some(pem) = authority {
            ensure!(base.scheme() == "https", "--admin-ca goes only with an https address");
            let certificates = Certificate::from_pem_bundle(pem.as_bytes())
                .ok()
                .filter(|all| !all.is_empty());
            builder = builder.tls_certs_only(certificates.context("--admin-ca holds no PEM certificate")?);
        } else if base.scheme() == "http" {
            builder = builder.tls_certs_only([]);
        }
        let http = builder.build()?;
        Ok(Self { http, base, root })
    }

    pub(super) async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.call(Method::GET, path, None::<&()>).await
    }

    /// `None` if there is no such item, or no such route.
    pub(super) async fn get_if_any<T: DeserializeOwned>(&self, path: &str) -> Result<Option<T>> {
        match self.get(path).await {
            Err(error) if error.is::<NotFound>() => Ok(None),
            found => found.map(Some),
        }
    }

    pub(super) async fn put<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T> {
        self.call(Method::PUT, path, Some(body)).await
    }

    pub(super) async fn delete(&self, path: &str) -> Result<()> {
        self.take(path).await
    }

    /// A delete that answers with what it has deleted.
    pub(super) async fn take<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.call(Method::DELETE, path, None::<&()>).await
    }

    pub(super) async fn download(&self, path: &str) -> Result<reqwest::Response> {
        self.send(Method::GET, path, None::<&()>).await
    }

    async fn call<T: DeserializeOwned>(&self, method: Method, path: &str, body: Option<&impl Serialize>) -> Result<T> {
        let response = self.send(method, path, body).await?;
        let answer = response.json().await;
        answer.with_context(|| format!("{} is not a Reweave admin API", self.base))
    }

    async fn send(&self, method: Method, path: &str, body: Option<&impl Serialize>) -> Result<reqwest::Response> {
        let mut request = self
            .http
            .request(method, self.base.join(path)?)
            .basic_auth(&self.root.access_key, Some(&self.root.secret_key));
        if let Some(body) = body {
            request = request.json(body);
        }

        let origin = self.base.origin().ascii_serialization();
        let response = request.send().await.map_err(|error| no_answer(&origin, error))?;
        let status = response.status();
        if status == StatusCode::OK {
            return Ok(response);
        }
        let body = response.text().await?;
        Err(refusal(&origin, status, body))
    }
}

fn no_answer(origin: &str, error: reqwest::Error) -> anyhow::Error {
    let cause = root_cause(&error);
    if cause.contains("certificate") {
        return anyhow!("cannot trust {origin} ({cause}); give its authority with --admin-ca or REWEAVE_ADMIN_CA");
    }
    anyhow!(Unreachable(format!(
        "no cluster answers at {origin} ({cause}); start one, or give its address with --admin or REWEAVE_ADMIN"
    )))
}

fn refusal(origin: &str, status: StatusCode, body: String) -> anyhow::Error {
    // The admin API gives its reasons in plain text. No body, or HTML or XML, comes from some other server.
    let is_foreign = body.is_empty() || body.starts_with('<');
    let message = if is_foreign {
        format!("{origin} answered {status}; is it a Reweave admin port?")
    } else {
        body.clone()
    };
    match status {
        StatusCode::UNAUTHORIZED => {
            anyhow!(
                "{body}; check {} and {}",
                RootKey::ACCESS_VARIABLE,
                RootKey::SECRET_VARIABLE
            )
        }
        StatusCode::SERVICE_UNAVAILABLE => anyhow!(Unreachable(body)),
        StatusCode::NOT_FOUND => anyhow!(NotFound(message)),
        _ => anyhow!(message),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_servers_refusal_is_told_from_the_admin_apis() {
        let message = |body: &str| refusal("http://host", StatusCode::NOT_FOUND, body.into()).to_string();
        assert_eq!(message("there is no such job"), "there is no such job");
        for body in ["", "<html>", "<?xml"] {
            assert!(message(body).ends_with("is it a Reweave admin port?"), "{body}");
        }
    }

    #[test]
    fn only_an_unavailable_coordinator_is_worth_another_try() {
        let error = |status| refusal("http://host", status, "why".into());
        assert!(error(StatusCode::SERVICE_UNAVAILABLE).is::<Unreachable>());
        assert!(!error(StatusCode::UNAUTHORIZED).is::<Unreachable>());
        assert!(!error(StatusCode::NOT_FOUND).is::<Unreachable>());
    }
}
