//! The issuers of identity tokens, and their public keys. Only the coordinator ever calls one.

use std::time::Duration;

use reqwest::Certificate;
use reweave_catalog::{
    Batch, Found,
    records::{Issuer, KeySource},
};
use reweave_token::KeySet;
use serde::{Deserialize, Serialize};
use url::Url;

use super::cluster::require_second_format;
use crate::{
    error::ControlError,
    failures::{Failures, Task},
    state::all_readable,
    term::Term,
};

const MAX_NAME_BYTES: usize = 512;
const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct IssuerSpec {
    /// Whom its tokens must be for.
    pub audience: String,
    /// A JSON Web Key Set. Without one the coordinator asks the issuer, now and each minute.
    pub keys: Option<String>,
    /// PEM certificates to trust for that, in place of the system's.
    pub authority: Option<String>,
}

impl Default for IssuerSpec {
    fn default() -> Self {
        Self {
            audience: "reweave".into(),
            keys: None,
            authority: None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct IssuerInfo {
    pub url: String,
    pub audience: String,
    /// Whether the coordinator asks it for its keys.
    pub discovered: bool,
}

impl IssuerInfo {
    fn of(url: &str, issuer: &Issuer) -> Self {
        Self {
            url: url.into(),
            audience: issuer.audience.clone(),
            discovered: issuer.source != KeySource::Given,
        }
    }
}

pub(crate) async fn list(term: &Term) -> Result<Vec<IssuerInfo>, ControlError> {
    let all = term.catalog().all::<Issuer>().await?;
    Ok(all.iter().map(|issuer| IssuerInfo::of(&issuer.key, issuer)).collect())
}

pub(crate) async fn put(term: &Term, url: &str, spec: IssuerSpec) -> Result<IssuerInfo, ControlError> {
    let invalid = |why: &str| ControlError::Invalid(why.into());
    let is_fit = |text: &str| (1..=MAX_NAME_BYTES).contains(&text.len()) && !text.contains(char::is_control);
    if !is_fit(url) || !is_fit(&spec.audience) {
        return Err(invalid(
            "an issuer and an audience are each 1 to 512 bytes of visible text",
        ));
    }
    require_second_format(term.catalog(), "an issuer").await?;

    let (keys, source) = match (spec.keys, spec.authority) {
        (Some(_), Some(_)) => return Err(invalid("an issuer whose keys are given needs no authority")),
        (Some(keys), None) => (keys, KeySource::Given),
        (None, authority) => (
            discover(url, authority.as_deref()).await?,
            KeySource::Discovered { authority },
        ),
    };
    KeySet::parse(&keys).map_err(ControlError::Invalid)?;
    let issuer = Issuer {
        audience: spec.audience,
        keys,
        source,
    };
    let old = term.catalog().get::<Issuer>(&url.into()).await.ok().flatten();
    if old.is_none_or(|old| old.record != issuer) {
        term.commit(Batch::default().put(&url.into(), &issuer)).await?;
    }
    Ok(IssuerInfo::of(url, &issuer))
}

/// An issuer that does not answer keeps the keys that it has.
pub(crate) async fn refresh_all(term: &Term, failures: &Failures) -> Result<(), ControlError> {
    let pass = failures.pass(Task::RefreshIssuers);
    for issuer in all_readable::<Issuer>(term.catalog()).await? {
        pass.attempt(issuer.key.clone(), refresh(term, &issuer)).await?;
    }
    pass.end();
    Ok(())
}

async fn refresh(term: &Term, old: &Found<Issuer>) -> Result<(), ControlError> {
    let KeySource::Discovered { authority } = &old.source else {
        return Ok(());
    };
    let keys = discover(&old.key, authority.as_deref()).await?;
    KeySet::parse(&keys).map_err(ControlError::Invalid)?;
    if keys != old.keys {
        let new = Issuer {
            keys,
            ..old.record.clone()
        };
        term.commit(Batch::default().replace(old, &new)).await?;
    }
    Ok(())
}

/// As OpenID Connect Discovery has it.
async fn discover(issuer: &str, authority: Option<&str>) -> Result<String, ControlError> {
    #[derive(Deserialize)]
    struct Configuration {
        issuer: String,
        jwks_uri: String,
    }
    let find = async {
        let url = format!("{}/.well-known/openid-configuration", issuer.trim_end_matches('/'));
        let found = serde_json::from_str::<Configuration>(&fetch(&url, authority).await?);
        let found = found.map_err(|why| format!("{url} is no OpenID configuration: {why}"))?;
        if found.issuer != issuer {
            return Err(format!("it calls itself {:?}, which is the URL to give", found.issuer));
        }
        fetch(&found.jwks_uri, authority).await
    };
    let failed = |why| ControlError::Invalid(format!("cannot get the keys of {issuer}: {why}"));
    find.await.map_err(failed)
}

async fn fetch(url: &str, authority: Option<&str>) -> Result<String, String> {
    let parsed = Url::parse(url).ok();
    let parsed = parsed.filter(|url| reweave_types::is_private_route(url.scheme(), url.host_str()));
    let parsed = parsed.ok_or_else(|| format!("{url:?} is not an https URL"))?;

    // A redirect could lead away from TLS.
    let mut builder = reqwest::Client::builder().redirect(reqwest::redirect::Policy::none());
    if parsed.scheme() == "http" {
        builder = builder.no_proxy().tls_certs_only([]);
    } else if let Some(pem) = authority {
        let certificates = Certificate::from_pem_bundle(pem.as_bytes())
            .ok()
            .filter(|all| !all.is_empty());
        builder = builder.tls_certs_only(certificates.ok_or("its authority is no PEM certificate")?);
    }

    let read = async {
        let request = builder.timeout(TIMEOUT).build()?.get(parsed);
        let mut response = request.send().await?.error_for_status()?;
        let mut bytes = Vec::new();
        while bytes.len() <= KeySet::MAX_BYTES
            && let Some(more) = response.chunk().await?
        {
            bytes.extend_from_slice(&more);
        }
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    };
    read.await
        .map_err(|error: reqwest::Error| format!("{url}: {}", reweave_types::root_cause(&error)))
}
