//! What `reweave dev` and `reweave coordinator` are told about those who share the cluster, and about its admin port.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use reweave_agent::SecurityFlags;
use reweave_audit::AuditLog;
use reweave_catalog::records::{KeyName, MasterKey};
use reweave_control::{Control, ControlError, admin::AdminTls};
use reweave_encryption::{KeyError, MasterKeys};

#[derive(Default, clap::Args)]
pub(crate) struct TenancyOptions {
    /// Whether buckets may be opened to anyone [default: as the cluster has it, at first allow]
    #[arg(long, value_enum, value_name = "CHOICE")]
    public_access: Option<PublicAccess>,
    /// The master key for uploads that ask for no encryption: default, another's name, or none [default: as the cluster has it, at first none]
    #[arg(long, value_name = "KEY")]
    default_encryption: Option<KeyName>,
    /// Serve each bucket's name and usage as metrics, which need no credentials
    #[arg(long)]
    bucket_metrics: bool,
    /// Serve the admin API over HTTPS with the tls.crt and tls.key in this directory
    #[arg(long, value_name = "DIR")]
    admin_tls_dir: Option<PathBuf>,
    #[command(flatten)]
    security: SecurityFlags,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum PublicAccess {
    Allow,
    Forbid,
}

/// The same, with its files opened.
pub(super) struct Tenancy {
    forbids_public: Option<bool>,
    default_encryption: Option<Option<MasterKey>>,
    bucket_metrics: bool,
    pub(super) master_keys: MasterKeys,
    pub(super) audit: AuditLog,
    pub(super) admin_tls: AdminTls,
}

impl TenancyOptions {
    pub(super) fn has_admin_tls(&self) -> bool {
        self.admin_tls_dir.is_some()
    }

    pub(super) fn names_master_keys(&self) -> bool {
        self.security.names_master_keys()
    }

    /// `usual_dir` has the master keys, unless a flag names another.
    pub(super) async fn open(&self, usual_dir: Option<&Path>) -> Result<Tenancy> {
        let master_keys = self.security.master_keys(usual_dir)?;
        let default_encryption = self.default_encryption.clone().map(MasterKey::from_setting);
        // A coordinator needs no keys, and repair must not wait for a Vault.
        if let Some(Some(key)) = &default_encryption
            && !master_keys.is_empty()
            && let Err(missing @ KeyError::Missing(_)) = master_keys.current_version(key).await
        {
            return Err(missing).context("cannot use --default-encryption");
        }
        Ok(Tenancy {
            forbids_public: self.public_access.map(|access| access == PublicAccess::Forbid),
            default_encryption,
            bucket_metrics: self.bucket_metrics,
            master_keys,
            admin_tls: AdminTls::from_dir(self.admin_tls_dir.as_deref())?,
            audit: self.security.audit_log()?,
        })
    }
}

impl Tenancy {
    pub(super) async fn apply_to(&self, control: &Control) -> Result<(), ControlError> {
        control.set_master_keys(self.master_keys.clone());
        control.set_audit_log(self.audit.clone());
        control.show_bucket_metrics(self.bucket_metrics);
        if let Some(forbids) = self.forbids_public {
            control.change_rules(|rules| rules.forbids_public = forbids).await?;
        }
        let Some(key) = self.default_encryption.clone() else {
            return Ok(());
        };
        match control.change_rules(|rules| rules.default_encryption = key).await {
            // Only a running coordinator raises the format.
            Err(ControlError::Invalid(why)) => Err(ControlError::Invalid(format!(
                "{why} by running once without --default-encryption"
            ))),
            changed => changed,
        }
    }
}
