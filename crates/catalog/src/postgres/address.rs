//! Reads a PostgreSQL URL. No error repeats it, because it may hold a password.

use std::{sync::Arc, time::Duration};

use tokio_postgres::config::{Config, SslMode, TargetSessionAttrs};
use tokio_postgres_rustls::MakeRustlsConnect;
use tokio_rustls::rustls::{
    ClientConfig, RootCertStore,
    crypto::ring,
    pki_types::{CertificateDer, pem::PemObject},
};

use super::errors::describe;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// The server's certificate and name are always verified, unless the URL turns TLS off.
pub(super) fn parse(url: &str, authority: Option<&str>) -> Result<(Config, MakeRustlsConnect)> {
    let url = url.trim();
    let (base, query) = url.split_once('?').unwrap_or((url, ""));
    let query = Query::parse(query)?;
    let config = config(base, &query)?;
    let roots = match query.ssl_mode {
        SslMode::Disable => RootCertStore::empty(),
        _ => roots(authority, query.root_file.as_deref())?,
    };
    Ok((config, connector(roots)?))
}

/// The URL with the password that `PGPASSWORD` gives it, and the certificate in the file that it names, if any.
pub(super) fn self_contained(url: &str) -> Result<(String, Option<String>)> {
    let (base, query) = url.split_once('?').unwrap_or((url, ""));
    let parsed = Query::parse(query)?;
    let authority = match parsed.root_file.as_deref() {
        Some(path) if path != "system" && parsed.ssl_mode != SslMode::Disable => {
            Some(std::fs::read_to_string(path).map_err(|error| format!("cannot read {path}: {error}"))?)
        }
        _ => None,
    };

    let mut pairs: Vec<String> = parsed.others.iter().map(|&pair| pair.into()).collect();
    if parsed.ssl_mode == SslMode::Disable {
        pairs.push("sslmode=disable".into());
    }
    if let Some(password) = config(base, &parsed)?.get_password() {
        let encoded: String = password.iter().map(|byte| format!("%{byte:02x}")).collect();
        pairs.push(format!("password={encoded}"));
    }
    Ok((format!("{base}?{}", pairs.join("&")), authority))
}

/// A URL's parameters, with those for TLS set apart.
struct Query<'a> {
    ssl_mode: SslMode,
    /// The file with the certificate of the server's authority.
    root_file: Option<String>,
    /// As they were written.
    others: Vec<&'a str>,
}

impl<'a> Query<'a> {
    fn parse(text: &'a str) -> Result<Self> {
        let mut query = Self {
            ssl_mode: SslMode::Require,
            root_file: std::env::var("PGSSLROOTCERT").ok(),
            others: Vec::new(),
        };
        for pair in text.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = url::form_urlencoded::parse(pair.as_bytes()).next().unwrap_or_default();
            match (&*name, &*value) {
                ("sslmode", "disable") => query.ssl_mode = SslMode::Disable,
                ("sslmode", "require" | "verify-ca" | "verify-full") => query.ssl_mode = SslMode::Require,
                ("sslmode", _) => return Err("its sslmode must be verify-full or disable".into()),
                ("sslrootcert", path) => query.root_file = Some(path.into()),
                _ => query.others.push(pair),
            }
        }
        Ok(query)
    }
}

fn config(base: &str, query: &Query<'_>) -> Result<Config> {
    let url = format!("{base}?{}", query.others.join("&"));
    let mut config: Config = url.parse().map_err(|error| describe(&error))?;
    if config.get_password().is_none()
        && let Ok(password) = std::env::var("PGPASSWORD")
    {
        config.password(password);
    }
    // Otherwise a silent first host uses up all the time, and the next is never tried.
    if config.get_connect_timeout().is_none() {
        config.connect_timeout(Duration::from_secs(2));
    }
    config
        .ssl_mode(query.ssl_mode)
        .target_session_attrs(TargetSessionAttrs::ReadWrite)
        .application_name("reweave");
    Ok(config)
}

/// The authorities to trust: those in `pem`, or else those in `file`, or else the system's.
fn roots(pem: Option<&str>, file: Option<&str>) -> Result<RootCertStore> {
    let certificates = match (pem, file) {
        (Some(pem), _) => CertificateDer::pem_slice_iter(pem.as_bytes()).flatten().collect(),
        (None, None | Some("system")) => rustls_native_certs::load_native_certs().certs,
        (None, Some(path)) => CertificateDer::pem_file_iter(path)
            .map_err(|error| format!("cannot read {path}: {error}"))?
            .flatten()
            .collect(),
    };
    let mut roots = RootCertStore::empty();
    let (added, _ignored) = roots.add_parsable_certificates(certificates);
    if added == 0 {
        return Err("there is no certificate of the server's authority; give one with sslrootcert".into());
    }
    Ok(roots)
}

fn connector(roots: RootCertStore) -> Result<MakeRustlsConnect> {
    #[allow(
        deprecated,
        reason = "ring has no post-quantum key exchange, but builds with only a C compiler"
    )]
    let provider = Arc::new(ring::default_provider());
    let tls = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();
    Ok(MakeRustlsConnect::new(tls))
}
