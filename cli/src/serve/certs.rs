//! `reweave certs`: the authority and the certificate of a cluster on plain hosts.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use reweave_datapath::net::{Authority, Certificate};
use reweave_types::Period;

use super::private_file;
use crate::output::Output;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Where ca.crt, ca.key, tls.crt and tls.key go. An authority that is there already is kept
    dir: PathBuf,
    /// A name or address that the certificate must also serve, such as an etcd member's
    #[arg(long)]
    host: Vec<String>,
    /// How long the certificate lasts
    #[arg(long, default_value = "2years", value_name = "TIME")]
    lifetime: Period,
}

pub(crate) fn run(Arguments { dir, host, lifetime }: &Arguments, output: Output) -> Result<()> {
    let authority = load_or_generate_authority(dir)?;
    let issued = authority
        .issue(host, lifetime.0)
        .context("cannot issue the certificate")?;

    fs::create_dir_all(dir).with_context(|| format!("cannot make {}", dir.display()))?;
    for (name, text) in [
        ("ca.key", &authority.0.key),
        ("ca.crt", &authority.0.certificate),
        ("tls.key", &issued.key),
        ("tls.crt", &issued.certificate),
    ] {
        private_file::write(&dir.join(name), text)
            .with_context(|| format!("cannot write {name} in {}", dir.display()))?;
    }

    output.print(&serde_json::json!({ "dir": dir.to_string_lossy() }), |_| {
        format!(
            "Copy ca.crt, tls.crt and tls.key from {} to every host. Keep ca.key to renew them.",
            dir.display()
        )
    })
}

fn load_or_generate_authority(dir: &Path) -> Result<Authority> {
    let certificate = dir.join("ca.crt");
    let key = dir.join("ca.key");
    match (certificate.exists(), key.exists()) {
        (true, true) => Ok(Authority(Certificate {
            certificate: fs::read_to_string(&certificate)?,
            key: fs::read_to_string(&key)?,
        })),
        (false, false) => Ok(Authority::generate()?),
        _ => bail!(
            "{} has only one of ca.crt and ca.key; put the other beside it to renew",
            dir.display()
        ),
    }
}
