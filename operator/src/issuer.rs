//! Kubernetes as the issuer of its service accounts' tokens. The operator copies its public keys into each cluster that
//! has a role, so gateways need no access to the API server.

use anyhow::{Context, Result};
use kube::Client;
use reweave_control::{Control, IssuerSpec};
use serde::Deserialize;

#[derive(Deserialize)]
struct Configuration {
    issuer: String,
}

/// Returns the issuer's URL. It changes nothing if the cluster has the current keys.
pub(crate) async fn register(client: &Client, control: &Control) -> Result<String> {
    let get = async |path: &str| {
        let text = client.request_text(http::Request::get(path).body(Vec::new())?).await;
        text.with_context(|| format!("cannot read {path} of the API server"))
    };
    let Configuration { issuer } = serde_json::from_str(&get("/.well-known/openid-configuration").await?)?;
    let mut spec = IssuerSpec::default();
    // An administrator may have chosen it.
    if let Some(known) = control.issuers().await?.into_iter().find(|known| known.url == issuer) {
        spec.audience = known.audience;
    }
    spec.keys = Some(get("/openid/v1/jwks").await?);
    control.put_issuer(&issuer, spec).await?;
    Ok(issuer)
}

pub(crate) fn subject(namespace: &str, account: &str) -> String {
    format!("system:serviceaccount:{namespace}:{account}")
}
