//! `reweave key`: access keys and their rights.

use anyhow::Result;
use reweave_catalog::records::Right;
use reweave_control::{KeyInfo, KeySpec, ListedKey};

use super::client::{Client, item_path};
use crate::output::{Output, table};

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

pub(crate) async fn run(client: &Client, command: Command, output: Output) -> Result<()> {
    match command {
        Command::Put {
            name,
            grant,
            create_buckets,
        } => {
            let spec = KeySpec {
                grants: grant.into_iter().map(|grant| (grant.bucket, grant.right)).collect(),
                create_buckets,
                ..KeySpec::default()
            };
            let key: KeyInfo = client.put(&item_path("keys", &name), &spec).await?;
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

fn describe(key: &KeyInfo) -> String {
    match &key.secret_key {
        Some(secret) => format!(
            "# The secret is shown only now.\nAWS_ACCESS_KEY_ID={}\nAWS_SECRET_ACCESS_KEY={}",
            key.access_key, secret.0
        ),
        None => table(HEADINGS, [row(key)]),
    }
}

fn list(keys: &[ListedKey]) -> String {
    let marked_row = |key: &ListedKey| {
        let [name, access_key, rights] = row(&key.info);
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

fn row(key: &KeyInfo) -> [String; 3] {
    let mut rights = Vec::new();
    for (bucket, right) in &key.spec.grants {
        let right = format!("{right:?}").to_lowercase();
        rights.push(format!("{bucket}={right}"));
    }
    if key.spec.create_buckets {
        rights.push("create-buckets".into());
    }
    [key.name.clone(), key.access_key.clone(), rights.join(" ")]
}
