//! `reweave issuer`: whose identity tokens the cluster can check.

use std::path::PathBuf;

use anyhow::Result;
use reweave_control::{IssuerInfo, IssuerSpec};

use super::client::{Client, item_path};
use crate::{
    input,
    output::{Output, table},
};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Add an OpenID Connect issuer, or change one. Its tokens can do nothing until a key trusts them
    #[command(after_help = "Example:\n  reweave issuer put https://token.actions.githubusercontent.com")]
    Put {
        /// Exactly as its tokens have it
        url: String,
        /// Whom a token must be for
        #[arg(long, default_value = "reweave")]
        audience: String,
        /// Its public keys, as a JSON Web Key Set [default: the coordinator asks it each minute]
        #[arg(long, value_name = "FILE")]
        keys: Option<PathBuf>,
        /// The authority of its HTTPS server, as PEM [default: the system's]
        #[arg(long, value_name = "FILE", conflicts_with = "keys")]
        ca: Option<PathBuf>,
    },
    /// List the issuers
    #[command(after_help = "Example:\n  reweave issuer list")]
    List,
    /// Remove an issuer that no key trusts
    #[command(after_help = "Example:\n  reweave issuer delete https://login.example")]
    Delete { url: String },
}

pub(crate) async fn run(client: &Client, command: Command, output: Output) -> Result<()> {
    match command {
        Command::Put {
            url,
            audience,
            keys,
            ca,
        } => {
            let read = |path: Option<PathBuf>| path.map(|path| input::read_text(&path, Ok)).transpose();
            let mut spec = IssuerSpec::default();
            spec.audience = audience;
            spec.keys = read(keys)?;
            spec.authority = read(ca)?;
            let issuer: IssuerInfo = client.put(&item_path("issuers", &url), &spec).await?;
            output.print(&issuer, |issuer| list(std::slice::from_ref(issuer)))
        }
        Command::List => {
            let issuers: Vec<IssuerInfo> = client.get("issuers").await?;
            output.print(&issuers, |issuers| list(issuers))
        }
        Command::Delete { url } => {
            client.delete(&item_path("issuers", &url)).await?;
            output.print(&serde_json::json!({ "deleted": url }), |_| format!("Deleted {url}."))
        }
    }
}

fn list(issuers: &[IssuerInfo]) -> String {
    let row = |issuer: &IssuerInfo| {
        let keys = if issuer.discovered { "discovered" } else { "given" };
        [issuer.url.clone(), issuer.audience.clone(), keys.into()]
    };
    table(["URL", "AUDIENCE", "KEYS"], issuers.iter().map(row))
}
