//! `reweave certs`: the authority and the certificate of a cluster on plain hosts.
//!
//! A certificate cannot be revoked, so a leaked one takes a new authority. That is three steps, and hosts that are one
//! step apart still trust each other. The first certificate in ca.crt is that of ca.key.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use reweave_datapath::net::{Authority, Certificate};
use reweave_types::Period;

use super::private_file;
use crate::output::Output;

const END: &str = "-----END CERTIFICATE-----";
/// The new authority's key and certificate, between the first step and the second.
const NEXT: &str = "next-ca.pem";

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
    /// Take one step in replacing the authority, after a leak. Give every host the files before the next
    #[arg(long, value_enum, value_name = "STEP")]
    replace: Option<Step>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Step {
    /// Trust a new authority too
    Begin,
    /// Use a certificate of the new one
    Switch,
    /// Trust the old one no longer
    Finish,
}

pub(crate) fn run(arguments: &Arguments, output: Output) -> Result<()> {
    let dir = &arguments.dir;
    let advice = match arguments.replace {
        None => {
            let authority = load(dir)?.map_or_else(Authority::generate, Ok)?;
            issue(arguments, &authority)?;
            "Keep ca.key to renew them."
        }
        Some(step) => {
            let missing = || format!("{} has no authority to replace", dir.display());
            replace(arguments, load(dir)?.with_context(missing)?, step)?
        }
    };
    output.print(&serde_json::json!({ "dir": dir.to_string_lossy() }), |_| {
        format!(
            "Copy ca.crt, tls.crt and tls.key from {} to every host. {advice}",
            dir.display()
        )
    })
}

fn replace(arguments: &Arguments, Authority(current): Authority, step: Step) -> Result<&'static str> {
    let dir = &arguments.dir;
    let next = dir.join(NEXT);
    let trusted = Vec::from_iter(
        current
            .certificate
            .split_inclusive(END)
            .filter(|pem| pem.ends_with(END)),
    );
    let first = format!("{}\n", trusted.first().context("ca.crt holds no certificate")?.trim());
    match step {
        Step::Begin => {
            ensure!(
                trusted.len() == 1,
                "a replacement is under way; go on with --replace {}",
                if next.exists() { "switch" } else { "finish" }
            );
            let Authority(new) = Authority::generate()?;
            write(dir, NEXT, &(new.key + &new.certificate))?;
            write(dir, "ca.crt", &(first + &new.certificate))?;
            Ok("Restart etcd's members one at a time. Then run this with --replace switch.")
        }
        Step::Switch => {
            let both = fs::read_to_string(&next).ok().filter(|_| trusted.len() == 2);
            let both = both.context("no new authority is trusted yet; run this with --replace begin")?;
            let start = both
                .find("-----BEGIN CERTIFICATE-----")
                .context("the new authority is damaged")?;
            let (key, certificate) = both.split_at(start);
            // Whichever comes first in ca.crt, if an earlier try was cut short.
            let old = trusted.iter().find(|pem| pem.trim() != certificate.trim()).copied();
            let new = Certificate {
                certificate: format!("{certificate}{}\n", old.unwrap_or_default().trim()),
                key: key.into(),
            };
            issue(arguments, &Authority(new))?;
            fs::remove_file(next)?;
            Ok("Then run this with --replace finish.")
        }
        Step::Finish => {
            ensure!(
                !next.exists(),
                "the certificate is still the old authority's; run this with --replace switch"
            );
            ensure!(
                trusted.len() > 1,
                "no replacement is under way; begin one with --replace begin"
            );
            write(dir, "ca.crt", &first)?;
            Ok("Restart etcd's members and the agents, a failure domain at a time, to end connections that are open.")
        }
    }
}

fn issue(
    Arguments {
        dir, host, lifetime, ..
    }: &Arguments,
    authority: &Authority,
) -> Result<()> {
    let issued = authority
        .issue(host, lifetime.0)
        .context("cannot issue the certificate")?;
    fs::create_dir_all(dir).with_context(|| format!("cannot make {}", dir.display()))?;
    write(dir, "ca.key", &authority.0.key)?;
    write(dir, "ca.crt", &authority.0.certificate)?;
    write(dir, "tls.key", &issued.key)?;
    write(dir, "tls.crt", &issued.certificate)
}

fn write(dir: &Path, name: &str, text: &str) -> Result<()> {
    private_file::write(&dir.join(name), text).with_context(|| format!("cannot write {name} in {}", dir.display()))
}

fn load(dir: &Path) -> Result<Option<Authority>> {
    let certificate = dir.join("ca.crt");
    let key = dir.join("ca.key");
    match (certificate.exists(), key.exists()) {
        (true, true) => Ok(Some(Authority(Certificate {
            certificate: fs::read_to_string(&certificate)?,
            key: fs::read_to_string(&key)?,
        }))),
        (false, false) => Ok(None),
        _ => bail!(
            "{} has only one of ca.crt and ca.key; put the other beside it to renew",
            dir.display()
        ),
    }
}
