//! Configures TLS from PEM files: for both ends of a peer connection, and for a server that any client may reach.

use std::{io, path::Path, sync::Arc, time::Duration};

use reweave_catalog::{Catalog, CatalogError, Etcd, EtcdTls, Keyring};
use tokio_rustls::rustls::{
    ClientConfig, NamedGroup, RootCertStore, ServerConfig,
    crypto::{CryptoProvider, ring},
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::{WebPkiClientVerifier, danger::ClientCertVerifier},
};

use super::{
    authority::{Authority, Certificate},
    reloading::Reloading,
};

/// AES-128 and X25519 come first, as the fastest.
#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but builds with only a C compiler"
)]
fn provider() -> CryptoProvider {
    let mut provider = ring::default_provider();
    provider
        .cipher_suites
        .sort_by_key(|suite| *suite != ring::cipher_suite::TLS13_AES_128_GCM_SHA256);
    provider
        .kx_groups
        .sort_by_key(|group| group.name() != NamedGroup::X25519);
    provider
}

/// A server takes P-384 whenever it can, in whatever order. That holds up a repair, which opens hundreds of
/// connections at once, and is stronger than the cipher and the certificates.
fn peer_provider() -> CryptoProvider {
    let mut provider = provider();
    provider.kx_groups.retain(|group| group.name() != NamedGroup::secp384r1);
    provider
}

/// Makes ring the TLS provider of every library in the process.
pub fn install_crypto() {
    let _ = provider().install_default();
}

fn read_certificates(pem: &[u8]) -> io::Result<Vec<CertificateDer<'static>>> {
    let parsed: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem).collect();
    match parsed {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        _ => Err(io::Error::other("a certificate file holds no PEM certificate")),
    }
}

fn read_key(pem: &[u8]) -> io::Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_slice(pem).map_err(|_| io::Error::other("the key file holds no PEM private key"))
}

/// Serves with a PEM chain and its key, to the clients that `verifier` accepts.
fn server_config(
    provider: CryptoProvider,
    chain: &[u8],
    key: &[u8],
    verifier: Arc<dyn ClientCertVerifier>,
) -> io::Result<Arc<ServerConfig>> {
    let config = ServerConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .map_err(io::Error::other)?
        .with_client_cert_verifier(verifier)
        .with_single_cert(read_certificates(chain)?, read_key(key)?)
        .map_err(io::Error::other)?;
    Ok(Arc::new(config))
}

/// Connects with a PEM chain and its key, to the servers that `roots` vouch for.
fn client_config(chain: &[u8], key: &[u8], roots: RootCertStore) -> io::Result<Arc<ClientConfig>> {
    let config = ClientConfig::builder_with_provider(provider().into())
        .with_safe_default_protocol_versions()
        .map_err(io::Error::other)?
        .with_root_certificates(roots)
        .with_client_auth_cert(read_certificates(chain)?, read_key(key)?)
        .map_err(io::Error::other)?;
    Ok(Arc::new(config))
}

impl Reloading<Arc<ServerConfig>> {
    /// Serves any client with the `tls.crt` and `tls.key` in `dir`.
    pub fn server(dir: &Path) -> io::Result<Self> {
        Self::open(vec![dir.join("tls.crt"), dir.join("tls.key")], |files| {
            let chain = &files[0];
            let key = &files[1];
            server_config(provider(), chain, key, WebPkiClientVerifier::no_client_auth())
        })
    }
}

/// Both ends of a peer connection.
#[derive(Clone)]
struct PeerConfigs {
    client: Arc<ClientConfig>,
    server: Arc<ServerConfig>,
}

impl PeerConfigs {
    /// `files` are the contents of [`Credentials::FILES`].
    fn build(files: &[Vec<u8>]) -> io::Result<Self> {
        let authorities = &files[0];
        let chain = &files[1];
        let key = &files[2];

        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(read_certificates(authorities)?);
        let client = client_config(chain, key, roots.clone())?;

        let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider().into())
            .build()
            .map_err(io::Error::other)?;
        let server = server_config(peer_provider(), chain, key, verifier)?;
        Ok(Self { client, server })
    }
}

/// A node's certificate, and the authorities whose peers it trusts. Clones share them.
#[derive(Clone)]
pub struct Credentials(Arc<Reloading<PeerConfigs>>);

impl Credentials {
    pub const FILES: [&str; 3] = ["ca.crt", "tls.crt", "tls.key"];

    /// Follows the [`Credentials::FILES`] in `dir`.
    pub fn from_dir(dir: &Path) -> io::Result<Self> {
        let paths = Self::FILES.map(|name| dir.join(name));
        let configs = Reloading::open(paths.into(), PeerConfigs::build)?;
        Ok(Self(Arc::new(configs)))
    }

    pub fn from_pem(authority: &str, own: &Certificate) -> io::Result<Self> {
        let contents = [authority.into(), own.certificate.clone().into(), own.key.clone().into()];
        let configs = Reloading::fixed(&contents, PeerConfigs::build)?;
        Ok(Self(Arc::new(configs)))
    }

    /// For nodes that all live in this process. The authority's key is forgotten at once.
    pub fn ephemeral() -> io::Result<Self> {
        let authority = Authority::generate().map_err(io::Error::other)?;
        let own = authority
            .issue(&[], Duration::from_secs(10 * 365 * 86_400))
            .map_err(io::Error::other)?;
        Self::from_pem(&authority.0.certificate, &own)
    }

    pub fn client(&self) -> Arc<ClientConfig> {
        self.0.get().client
    }

    pub(super) fn server(&self) -> Arc<ServerConfig> {
        self.0.get().server
    }

    fn for_etcd(&self) -> Option<EtcdTls> {
        let credentials = self.clone();
        Some(Arc::new(move || credentials.client()))
    }

    /// The catalogue at `url`. An etcd is reached with these credentials.
    pub fn catalog(&self, url: &str) -> Result<Catalog, CatalogError> {
        Catalog::connect(url, self.for_etcd())
    }

    /// Makes `catalog` follow a move, to an etcd with these credentials too.
    pub fn movable(&self, catalog: Catalog, keyring: &Keyring) -> Catalog {
        let tls = self.for_etcd();
        catalog.movable(keyring.clone(), Arc::new(move |address| address.connect(tls.clone())))
    }

    pub fn etcd(&self, url: &str) -> Result<Etcd, CatalogError> {
        Etcd::new(url, self.for_etcd())
    }
}

#[cfg(test)]
mod tests {
    use tokio_rustls::{TlsAcceptor, TlsConnector, rustls::CipherSuite};

    use super::*;
    use crate::net::authority::PEER_NAME;

    #[tokio::test]
    async fn peers_agree_on_the_fast_algorithms_whatever_the_library_prefers() {
        let credentials = Credentials::ephemeral().unwrap();
        let (near, far) = tokio::io::duplex(1 << 16);
        let connect = TlsConnector::from(credentials.client()).connect(PEER_NAME.try_into().unwrap(), near);
        let accept = TlsAcceptor::from(credentials.server()).accept(far);
        let (client, _server) = tokio::try_join!(connect, accept).unwrap();

        let (_, session) = client.get_ref();
        assert_eq!(
            session.negotiated_key_exchange_group().unwrap().name(),
            NamedGroup::X25519
        );
        assert_eq!(
            session.negotiated_cipher_suite().unwrap().suite(),
            CipherSuite::TLS13_AES_128_GCM_SHA256
        );
    }
}
