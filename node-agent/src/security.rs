//! The flags for master keys and the audit log, which agents and coordinators share.

use std::{
    net::IpAddr,
    path::{Path, PathBuf},
};

use anyhow::Result;
use ipnet::IpNet;
use reweave_audit::AuditLog;
use reweave_encryption::{KeyFiles, MasterKeys, Vault, VaultInput};

#[derive(Default, clap::Args)]
pub struct SecurityFlags {
    /// A directory with a file for each master key. Encrypted objects are lost with their key, so back it up
    #[arg(long, value_name = "DIR")]
    master_keys: Option<PathBuf>,
    /// Keep master keys in Vault's transit engine, at https://HOST:PORT[/v1/MOUNT]
    #[arg(long, value_name = "URL", requires = "vault_token_file")]
    vault: Option<String>,
    /// A file with Vault's token. It is read for each call
    #[arg(long, value_name = "FILE", requires = "vault")]
    vault_token_file: Option<PathBuf>,
    /// Vault's authority, as PEM. It is read for each call [default: the system's]
    #[arg(long, value_name = "FILE", requires = "vault")]
    vault_ca: Option<PathBuf>,
    /// Append a line of JSON for each request to this file, or with - to standard output
    #[arg(long, value_name = "FILE")]
    audit_log: Option<PathBuf>,
}

impl SecurityFlags {
    pub fn names_master_keys(&self) -> bool {
        self.master_keys.is_some() || self.vault.is_some()
    }

    /// `usual_dir` stands in for `--master-keys`.
    pub fn master_keys(&self, usual_dir: Option<&Path>) -> Result<MasterKeys> {
        let dir = self.master_keys.as_deref().or(usual_dir);
        let files = dir.map(KeyFiles::open).transpose()?;
        let Some((url, token_file)) = self.vault.as_ref().zip(self.vault_token_file.clone()) else {
            return Ok(MasterKeys::new(files, None));
        };
        let authority = self.vault_ca.clone().map(VaultInput::File);
        let vault = Vault::new(url, VaultInput::File(token_file), authority)?;
        // Repair needs no key, so this does not keep a process from starting.
        if let Err(error) = vault.check() {
            tracing::warn!("{error}");
        }
        Ok(MasterKeys::new(files, Some(vault)))
    }

    pub fn audit_log(&self) -> Result<AuditLog> {
        let log = self.audit_log.as_deref().map(AuditLog::open).transpose()?;
        Ok(log.unwrap_or_default())
    }
}

/// One address stands for a network of its own.
pub fn parse_network(text: &str) -> Result<IpNet, &'static str> {
    let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    network.map_err(|_| "write an address, or a network like 10.0.0.0/24")
}
