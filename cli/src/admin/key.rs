use anyhow::Result;
use reweave_catalog::records::Right;
use reweave_control::{KeyInfo, KeySpec};

use super::{Client, item};
use crate::output::{Output, table};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make a key and print its secret, or replace the rights of the key with this name
    #[command(after_help = "Example:\n  reweave key put backup --grant photos=write --grant reports=read")]
    Put {
        name: String,
        /// A right in a bucket: read, write or owner
        #[arg(long, value_name = "BUCKET=RIGHT", value_parser = grant)]
        grant: Vec<(String, Right)>,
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

fn grant(text: &str) -> Result<(String, Right), &'static str> {
    let (bucket, right) = text.split_once('=').ok_or("write it like photos=read")?;
    let right =
        serde_json::from_value(right.to_ascii_lowercase().into()).map_err(|_| "a right is read, write or owner")?;
    Ok((bucket.into(), right))
}

fn list(keys: &[KeyInfo]) -> String {
    let row = |key: &KeyInfo| {
        let grants = key
            .spec
            .grants
            .iter()
            .map(|(bucket, right)| format!("{bucket}={}", format!("{right:?}").to_lowercase()));
        let rights: Vec<String> = grants
            .chain(key.spec.create_buckets.then(|| "create-buckets".into()))
            .collect();
        [key.name.clone(), key.access_key.clone(), rights.join(" ")]
    };
    table(["NAME", "ACCESS KEY", "RIGHTS"], keys.iter().map(row))
}

pub(crate) async fn run(client: &Client, command: Command, output: Output) -> Result<()> {
    match command {
        Command::Put {
            name,
            grant,
            create_buckets,
        } => {
            let spec = KeySpec {
                grants: grant.into_iter().collect(),
                create_buckets,
                ..KeySpec::default()
            };
            output.print(
                &client.put(&item("keys", &name), &spec).await?,
                |key: &KeyInfo| match &key.secret_key {
                    Some(secret) => format!(
                        "# The secret is shown only now.\nAWS_ACCESS_KEY_ID={}\nAWS_SECRET_ACCESS_KEY={}",
                        key.access_key, secret.0
                    ),
                    None => list(std::slice::from_ref(key)),
                },
            )
        }
        Command::List => output.print(&client.get("keys").await?, |keys: &Vec<KeyInfo>| list(keys)),
        Command::Delete { name } => {
            client.delete(&item("keys", &name)).await?;
            output.print(&serde_json::json!({ "deleted": name }), |_| format!("Deleted {name}."))
        }
    }
}
