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
    let (base, query) = url.trim().split_once('?').unwrap_or((url.trim(), ""));
    let (mut mode, mut file, mut rest) = (SslMode::Require, std::env::var("PGSSLROOTCERT").ok(), Vec::new());
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        match url::form_urlencoded::parse(pair.as_bytes())
            .next()
            .as_ref()
            .map(|(key, value)| (&**key, &**value))
        {
            Some(("sslmode", "disable")) => mode = SslMode::Disable,
            Some(("sslmode", "require" | "verify-ca" | "verify-full")) => mode = SslMode::Require,
            Some(("sslmode", _)) => return Err("its sslmode must be verify-full or disable".into()),
            Some(("sslrootcert", path)) => file = Some(path.into()),
            _ => rest.push(pair),
        }
    }
    let mut config: Config = format!("{base}?{}", rest.join("&"))
        .parse()
        .map_err(|error| describe(&error))?;
    if let (None, Ok(password)) = (config.get_password(), std::env::var("PGPASSWORD")) {
        config.password(password);
    }
    // Otherwise a silent first host uses up all the time, and the next is never tried.
    config.connect_timeout(config.get_connect_timeout().copied().unwrap_or(Duration::from_secs(2)));
    config
        .ssl_mode(mode)
        .target_session_attrs(TargetSessionAttrs::ReadWrite)
        .application_name("reweave");

    let certificates = match (authority, file.filter(|path| path != "system")) {
        _ if mode == SslMode::Disable => Vec::new(),
        (Some(pem), _) => CertificateDer::pem_slice_iter(pem.as_bytes()).flatten().collect(),
        (None, Some(path)) => CertificateDer::pem_file_iter(&path)
            .map_err(|error| format!("cannot read {path}: {error}"))?
            .flatten()
            .collect(),
        (None, None) => rustls_native_certs::load_native_certs().certs,
    };
    let mut roots = RootCertStore::empty();
    if roots.add_parsable_certificates(certificates).0 == 0 && mode != SslMode::Disable {
        return Err("there is no certificate of the server's authority; give one with sslrootcert".into());
    }
    #[allow(
        deprecated,
        reason = "ring has no post-quantum key exchange, but builds with only a C compiler"
    )]
    let provider = Arc::new(ring::default_provider());
    let tls = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    Ok((
        config,
        MakeRustlsConnect::new(tls.with_root_certificates(roots).with_no_client_auth()),
    ))
}
