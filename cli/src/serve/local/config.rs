//! What a local cluster is made from, and what its directory already says about it.

use std::{
    fs::{self, File},
    io::ErrorKind,
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, ensure};
use ipnet::IpNet;
use reweave_catalog::{Keyring, records::KeyName};
use reweave_control::Policy;
use reweave_datapath::Members;
use reweave_placement::Topology;
use reweave_types::RootKey;

use crate::{
    dev_folder,
    serve::{
        options::StripeOptions,
        private_file,
        tenancy::{Tenancy, TenancyOptions},
    },
};

/// Of racks, and of nodes in each.
const DEFAULT_COUNT: usize = 4;
/// It lies with the catalogue, and away from the volumes and their archive.
const OWN_SECRET_FILE: &str = "catalog/secret";
const MASTER_KEYS_DIR: &str = "master-keys";
/// It says that a master key was made. One that has been lost must be put back, and not replaced unnoticed.
const HAS_MASTER_KEY_FILE: &str = "catalog/has-master-key";

pub(crate) struct LocalConfig {
    pub(crate) dir: PathBuf,
    pub(crate) racks: Option<u8>,
    pub(crate) nodes_per_rack: Option<u8>,
    pub(crate) stripes: StripeOptions,
    pub(crate) policy: Policy,
    pub(crate) hold_format: bool,
    /// If lifecycle rules are to count shorter days.
    pub(crate) lifecycle_day: Option<Duration>,
    /// `None` for the pair that is kept in the directory.
    pub(crate) root: Option<RootKey>,
    pub(crate) s3_domains: Vec<String>,
    pub(crate) s3_tls_dir: Option<PathBuf>,
    pub(crate) trusted_proxies: Vec<IpNet>,
    pub(crate) tenancy: TenancyOptions,
    /// A node whose folder is deleted while it runs comes back with a blank one.
    pub(crate) replace_disks: bool,
}

impl LocalConfig {
    /// Locks the directory, if it exists. Nothing is made until everything has been checked.
    pub(crate) fn lock_if_exists(&self) -> Result<Option<File>> {
        if !self.dir.exists() {
            return Ok(None);
        }
        Ok(Some(dev_folder::lock(&self.dir)?))
    }

    pub(super) fn topology(&self, known: Option<&Members>) -> Result<Topology> {
        let known_racks = known.map_or(&[][..], |members| members.topology.domains());
        let widest = known_racks.iter().map(|rack| rack.nodes.len()).max().unwrap_or(0);
        let nodes_per_rack = self.count("--nodes-per-rack", self.nodes_per_rack, widest)?;
        let racks = self.count("--racks", self.racks, known_racks.len())?;
        Ok(Topology::of_racks(&vec![nodes_per_rack; racks]))
    }

    /// The value of `flag` for a cluster that `had` so many: it may grow, but not shrink.
    fn count(&self, flag: &str, given: Option<u8>, had: usize) -> Result<usize> {
        let Some(given) = given.map(usize::from) else {
            return Ok(if had == 0 { DEFAULT_COUNT } else { had });
        };
        ensure!(
            given >= had,
            "{} has a cluster with {flag} {had}, and nodes with data cannot be left out; give {had} or more",
            self.dir.display()
        );
        Ok(given)
    }

    /// Keys are also sealed under a secret of the directory's own, so they work with whatever root key it is started.
    pub(super) fn keyring(&self) -> Result<Keyring> {
        let keyring = Keyring::new(self.root_key()?).with_previous(|name| std::env::var(name).ok());
        let keyring = keyring.map_err(|error| anyhow!(error))?;

        let path = self.dir.join(OWN_SECRET_FILE);
        let kept = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            read => read.with_context(|| format!("cannot read {}", path.display()))?,
        };
        let mut secret = String::from_utf8_lossy(&kept).into_owned();
        if secret.is_empty() {
            secret = RootKey::random().secret_key;
            private_file::write(&path, &secret)?;
        }
        Ok(keyring.also_sealing(&secret))
    }

    /// Makes a master key, unless flags name others or the directory has had one.
    pub(super) async fn tenancy(&self) -> Result<Tenancy> {
        let dir = self.dir.join(MASTER_KEYS_DIR);
        let key = dir.join(KeyName::DEFAULT);
        let mark = self.dir.join(HAS_MASTER_KEY_FILE);
        if !self.tenancy.names_master_keys() {
            fs::create_dir_all(&dir).with_context(|| format!("cannot make {}", dir.display()))?;
            match (key.exists(), mark.exists()) {
                (false, true) => tracing::warn!("{} is gone; put it back to read what it has encrypted", key.display()),
                (false, false) => private_file::write(&key, &reweave_encryption::random_key_line())?,
                (true, _) => {}
            }
            if !mark.exists() {
                File::open(&self.dir)?.sync_all()?;
                private_file::write(&mark, "")?;
            }
        }
        self.tenancy.open(dir.exists().then_some(&dir)).await
    }

    fn root_key(&self) -> Result<RootKey> {
        if let Some(root) = &self.root {
            return Ok(root.clone());
        }

        let path = self.dir.join("credentials");
        if !path.exists() {
            private_file::write(&path, &format_credentials(&RootKey::random()))?;
        }
        let text = fs::read_to_string(&path)?;
        parse_credentials(&text).with_context(|| format!("{} is damaged; delete it to get a new pair", path.display()))
    }
}

fn format_credentials(RootKey { access_key, secret_key }: &RootKey) -> String {
    format!(
        "{}={access_key}\n{}={secret_key}\n",
        RootKey::ACCESS_VARIABLE,
        RootKey::SECRET_VARIABLE
    )
}

fn parse_credentials(text: &str) -> Option<RootKey> {
    let value = |name: &str| {
        text.lines()
            .find_map(|line| line.trim().strip_prefix(name)?.strip_prefix('='))
    };
    let access_key = value(RootKey::ACCESS_VARIABLE)?;
    let secret_key = value(RootKey::SECRET_VARIABLE).filter(|secret| !secret.is_empty())?;
    Some(RootKey {
        access_key: access_key.into(),
        secret_key: secret_key.into(),
    })
}
