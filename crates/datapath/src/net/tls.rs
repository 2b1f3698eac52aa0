use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use reweave_catalog::{Catalog, CatalogError, Etcd, EtcdTls};
use tokio_rustls::rustls::{
    ClientConfig, NamedGroup, RootCertStore, ServerConfig,
    crypto::{CryptoProvider, ring},
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::{WebPkiClientVerifier, danger::ClientCertVerifier},
};

use super::{Authority, Certificate};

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

type Build<T> = fn(&[Vec<u8>]) -> io::Result<T>;

/// A value that is made from files, and made again when they change. While they are unusable the last value stays.
pub struct Reloading<T> {
    paths: Vec<PathBuf>,
    build: Build<T>,
    state: Mutex<(Instant, Vec<Vec<u8>>, T)>,
}

fn read_all(paths: &[PathBuf]) -> io::Result<Vec<Vec<u8>>> {
    let named = |path: &Path, error: io::Error| {
        io::Error::new(error.kind(), format!("cannot read {}: {error}", path.display()))
    };
    paths
        .iter()
        .map(|path| fs::read(path).map_err(|error| named(path, error)))
        .collect()
}

impl<T: Clone> Reloading<T> {
    const LOOK_EVERY: Duration = Duration::from_secs(1);

    fn open(paths: Vec<PathBuf>, build: Build<T>) -> io::Result<Self> {
        let files = read_all(&paths)?;
        let value = build(&files)?;
        Ok(Self {
            paths,
            build,
            state: Mutex::new((Instant::now(), files, value)),
        })
    }

    pub fn get(&self) -> T {
        let (looked, files, value) = &mut *self.state.lock();
        if looked.elapsed() >= Self::LOOK_EVERY && !self.paths.is_empty() {
            *looked = Instant::now();
            if let Some(changed) = read_all(&self.paths).ok().filter(|now| now != files) {
                match (self.build)(&changed) {
                    Ok(rebuilt) => *value = rebuilt,
                    Err(error) => tracing::warn!("keeping the old certificate: {error}"),
                }
                *files = changed;
            }
        }
        value.clone()
    }
}

fn read_certificates(pem: &[u8]) -> io::Result<Vec<CertificateDer<'static>>> {
    let certificates = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>().ok();
    certificates
        .filter(|all| !all.is_empty())
        .ok_or_else(|| io::Error::other("a certificate file holds no PEM certificate"))
}

fn read_key(pem: &[u8]) -> io::Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_slice(pem).map_err(|_| io::Error::other("the key file holds no PEM private key"))
}

/// Serves with a PEM chain and its key, to the clients that `verifier` accepts.
fn server(
    provider: CryptoProvider,
    chain: &[u8],
    key: &[u8],
    verifier: Arc<dyn ClientCertVerifier>,
) -> io::Result<Arc<ServerConfig>> {
    let builder = ServerConfig::builder_with_provider(provider.into()).with_safe_default_protocol_versions();
    let builder = builder.map_err(io::Error::other)?.with_client_cert_verifier(verifier);
    builder
        .with_single_cert(read_certificates(chain)?, read_key(key)?)
        .map(Arc::new)
        .map_err(io::Error::other)
}

impl Reloading<Arc<ServerConfig>> {
    /// Serves any client with the `tls.crt` and `tls.key` in `dir`.
    pub fn server(dir: &Path) -> io::Result<Self> {
        Self::open(vec![dir.join("tls.crt"), dir.join("tls.key")], |files| {
            server(provider(), &files[0], &files[1], WebPkiClientVerifier::no_client_auth())
        })
    }
}

/// A node's certificate, and the authorities whose peers it trusts. Clones share them.
#[derive(Clone)]
pub struct Credentials(Arc<Reloading<(Arc<ClientConfig>, Arc<ServerConfig>)>>);

impl Credentials {
    pub const FILES: [&str; 3] = ["ca.crt", "tls.crt", "tls.key"];

    /// Follows the [`Credentials::FILES`] in `dir`.
    pub fn from_dir(dir: &Path) -> io::Result<Self> {
        Ok(Self(Arc::new(Reloading::open(
            Self::FILES.map(|name| dir.join(name)).into(),
            Self::configure,
        )?)))
    }

    pub fn from_pem(authority: &str, own: &Certificate) -> io::Result<Self> {
        let value = Self::configure(&[authority.into(), own.certificate.clone().into(), own.key.clone().into()])?;
        let state = Mutex::new((Instant::now(), Vec::new(), value));
        Ok(Self(Arc::new(Reloading {
            paths: Vec::new(),
            build: Self::configure,
            state,
        })))
    }

    /// For nodes that all live in this process. The authority's key is forgotten at once.
    pub fn ephemeral() -> io::Result<Self> {
        let authority = Authority::generate().map_err(io::Error::other)?;
        let own = authority
            .issue(&[], Duration::from_secs(10 * 365 * 86_400))
            .map_err(io::Error::other)?;
        Self::from_pem(&authority.0.certificate, &own)
    }

    fn configure(files: &[Vec<u8>]) -> io::Result<(Arc<ClientConfig>, Arc<ServerConfig>)> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(read_certificates(&files[0])?);
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone().into(), provider().into()).build();
        let client = ClientConfig::builder_with_provider(provider().into()).with_safe_default_protocol_versions();
        let client = client.map_err(io::Error::other)?.with_root_certificates(roots);
        let client = client.with_client_auth_cert(read_certificates(&files[1])?, read_key(&files[2])?);
        Ok((
            client.map_err(io::Error::other)?.into(),
            server(
                peer_provider(),
                &files[1],
                &files[2],
                verifier.map_err(io::Error::other)?,
            )?,
        ))
    }

    pub fn client(&self) -> Arc<ClientConfig> {
        self.0.get().0
    }

    pub(super) fn server(&self) -> Arc<ServerConfig> {
        self.0.get().1
    }

    fn for_etcd(&self) -> Option<EtcdTls> {
        let credentials = self.clone();
        Some(Arc::new(move || credentials.client()))
    }

    /// The catalogue at `url`. An etcd is reached with these credentials.
    pub fn catalog(&self, url: &str) -> Result<Catalog, CatalogError> {
        Catalog::connect(url, self.for_etcd())
    }

    pub fn etcd(&self, url: &str) -> Result<Etcd, CatalogError> {
        Etcd::new(url, self.for_etcd())
    }
}

#[cfg(test)]
mod tests {
    use tokio_rustls::{TlsAcceptor, TlsConnector, rustls::CipherSuite};

    use super::*;
    use crate::net::PEER_NAME;

    #[tokio::test]
    async fn peers_agree_on_the_fast_algorithms_whatever_the_library_prefers() {
        let (credentials, (near, far)) = (Credentials::ephemeral().unwrap(), tokio::io::duplex(1 << 16));
        let connect = TlsConnector::from(credentials.client()).connect(PEER_NAME.try_into().unwrap(), near);
        let (client, _server) = tokio::try_join!(connect, TlsAcceptor::from(credentials.server()).accept(far)).unwrap();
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
