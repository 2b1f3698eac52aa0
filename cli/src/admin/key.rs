//! `reweave key`: access keys and their rights.

use std::path::PathBuf;

use anyhow::Result;
use reweave_catalog::records::{Right, Trust};
use reweave_control::{KeyRequest, ListedKey};
use reweave_types::Period;

use super::client::{Client, item_path};
use crate::{
    input,
    output::{Output, table},
};

const HEADINGS: [&str; 3] = ["NAME", "ACCESS KEY", "RIGHTS"];

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make a key and print its secret, or replace the rights of the key with this name. A locked key gets a new secret
    #[command(after_help = "Example:\n  reweave key put backup --grant photos=write --grant reports=read")]
    Put {
        name: String,
        /// A right in a bucket: read, write or owner
        #[arg(long, value_name = "BUCKET=RIGHT", value_parser = parse_grant)]
        grant: Vec<Grant>,
        /// Let the key make buckets, which it then owns
        #[arg(long)]
        create_buckets: bool,
        /// A policy in JSON, as a bucket's is but with no Principal
        #[arg(long, value_name = "FILE")]
        policy: Option<PathBuf>,
        /// Make it a role with no secret, for the tokens of this issuer and subject. The subject may have * and ?
        #[arg(long, value_name = "ISSUER=SUBJECT", value_parser = parse_trust)]
        trust: Vec<Trust>,
    },
    /// Give a key a new id and secret, and print them. Its rights and its buckets stay
    #[command(after_help = "Example:\n  reweave key rotate backup --overlap 2d")]
    Rotate {
        name: String,
        /// How long the old pair goes on working
        #[arg(long, default_value = "24h", value_name = "TIME")]
        overlap: Period,
    },
    /// List keys and their rights
    #[command(after_help = "Example:\n  reweave key list")]
    List,
    /// Delete a key. It stops working at once
    #[command(after_help = "Example:\n  reweave key delete backup")]
    Delete { name: String },
}

#[derive(Clone)]
pub(crate) struct Grant {
    bucket: String,
    right: Right,
}

fn parse_grant(text: &str) -> Result<Grant, &'static str> {
    let (bucket, right) = text.split_once('=').ok_or("write it like photos=read")?;
    let right = serde_json::Value::from(right.to_ascii_lowercase());
    Ok(Grant {
        bucket: bucket.into(),
        right: serde_json::from_value(right).map_err(|_| "a right is read, write or owner")?,
    })
}

fn parse_trust(text: &str) -> Result<Trust, &'static str> {
    let (issuer, subject) = text
        .split_once('=')
        .ok_or("write it like https://login.example=SUBJECT")?;
    Ok(Trust {
        issuer: issuer.into(),
        subject: subject.into(),
    })
}

pub(crate) async fn run(client: &Client, command: Command, output: Output) -> Result<()> {
    match command {
        Command::Put {
            name,
            grant,
            create_buckets,
            policy,
            trust,
        } => {
            let mut request = KeyRequest::default();
            request.grants = grant.into_iter().map(|grant| (grant.bucket, grant.right)).collect();
            request.create_buckets = create_buckets;
            request.policy = policy.map(|path| input::read_text(&path, Ok)).transpose()?;
            request.trusts = trust;
            let key: ListedKey = client.put(&item_path("keys", &name), &request).await?;
            output.print(&key, describe)
        }
        Command::Rotate { name, overlap } => {
            let rotation = serde_json::json!({ "overlapSeconds": overlap.0.as_secs() });
            let key: ListedKey = client.put(&(item_path("keys", &name) + "/rotation"), &rotation).await?;
            output.print(&key, describe)
        }
        Command::List => {
            let keys: Vec<ListedKey> = client.get("keys").await?;
            output.print(&keys, |keys| list(keys))
        }
        Command::Delete { name } => {
            client.delete(&item_path("keys", &name)).await?;
            output.print(&serde_json::json!({ "deleted": name }), |_| format!("Deleted {name}."))
        }
    }
}

fn describe(key: &ListedKey) -> String {
    let mut text = match (&key.info.secret_key, &key.role_arn) {
        (Some(secret), _) => format!(
            "# The secret is shown only now.\nAWS_ACCESS_KEY_ID={}\nAWS_SECRET_ACCESS_KEY={}",
            key.info.access_key, secret.0
        ),
        (None, Some(arn)) => {
            format!(
                "# Also set AWS_WEB_IDENTITY_TOKEN_FILE, AWS_ENDPOINT_URL and AWS_ENDPOINT_URL_STS.\nAWS_ROLE_ARN={arn}"
            )
        }
        (None, None) => return table(HEADINGS, [row(key)]),
    };
    if let Some(old) = &key.previous {
        text += &format!("\n# {} works until {}.", old.access_key, old.expires);
    }
    text
}

fn list(keys: &[ListedKey]) -> String {
    let marked_row = |key: &ListedKey| {
        let [name, access_key, rights] = row(key);
        let mark = if key.locked { " (locked)" } else { "" };
        [name + mark, access_key, rights]
    };
    let mut text = table(HEADINGS, keys.iter().map(marked_row));
    if keys.iter().any(|key| key.locked) {
        text += "\nA locked key is sealed under another root secret. Start the cluster with that one in \
                 REWEAVE_PREVIOUS_SECRET_KEY, or give the key a new secret with `reweave key put` and its rights.\n";
    }
    text
}

fn row(listed: &ListedKey) -> [String; 3] {
    let key = &listed.info;
    let mut rights = Vec::new();
    for (bucket, right) in &key.spec.grants {
        let right = format!("{right:?}").to_lowercase();
        rights.push(format!("{bucket}={right}"));
    }
    if key.spec.create_buckets {
        rights.push("create-buckets".into());
    }
    if listed.policy.is_some() {
        rights.push("policy".into());
    }
    let mut signs_as = listed.role_arn.clone().unwrap_or(key.access_key.clone());
    if let Some(old) = &listed.previous {
        signs_as += &format!(", and {} until {}", old.access_key, old.expires);
    }
    [key.name.clone(), signs_as, rights.join(" ")]
}
