//! Makes a cluster's certificates.

use std::time::Duration;

use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair, KeyUsagePurpose,
};
use time::OffsetDateTime;
use tokio_rustls::rustls::{
    client::verify_server_name,
    pki_types::{CertificateDer, ServerName, pem::PemObject},
    server::ParsedCertificate,
};

/// Every peer's certificate has this name. Requests name volumes, so which peer answers needs no proof.
pub const PEER_NAME: &str = "peer.reweave";

/// A certificate and its private key, as PEM.
#[derive(Clone, PartialEq, Eq)]
pub struct Certificate {
    pub certificate: String,
    pub key: String,
}

impl Certificate {
    /// Whether it names this host. Who has signed it is not looked at.
    pub fn names(&self, host: &str) -> bool {
        let der = CertificateDer::from_pem_slice(self.certificate.as_bytes());
        let (Ok(der), Ok(host)) = (der, ServerName::try_from(host)) else {
            return false;
        };
        ParsedCertificate::try_from(&der).is_ok_and(|parsed| verify_server_name(&parsed, &host).is_ok())
    }
}

/// Signs the certificates of one cluster.
pub struct Authority(pub Certificate);

fn parameters(common_name: &str, names: Vec<String>, lifetime: Duration) -> Result<CertificateParams, rcgen::Error> {
    let mut parameters = CertificateParams::new(names)?;
    parameters.distinguished_name.push(DnType::CommonName, common_name);
    // Starting a day early allows for clocks that are behind.
    parameters.not_before = OffsetDateTime::now_utc() - Duration::from_secs(86_400);
    parameters.not_after = OffsetDateTime::now_utc() + lifetime;
    Ok(parameters)
}

/// A repair opens hundreds of connections at once, and handshakes on the library's default curve, P-384, hold it up.
fn new_key() -> Result<KeyPair, rcgen::Error> {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)
}

impl Authority {
    const LIFETIME: Duration = Duration::from_secs(30 * 365 * 86_400);

    pub fn generate() -> Result<Self, rcgen::Error> {
        let mut parameters = parameters("Reweave cluster authority", Vec::new(), Self::LIFETIME)?;
        parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let key = new_key()?;
        Ok(Self(Certificate {
            certificate: parameters.self_signed(&key)?.pem(),
            key: key.serialize_pem(),
        }))
    }

    /// A certificate for both ends of a peer connection, and for serving under `names`.
    pub fn issue(&self, names: &[String], lifetime: Duration) -> Result<Certificate, rcgen::Error> {
        let names = [names, &[PEER_NAME.into()]].concat();
        let mut parameters = parameters(PEER_NAME, names, lifetime)?;
        parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];

        let Self(authority) = self;
        let issuer = Issuer::from_ca_cert_pem(&authority.certificate, KeyPair::from_pem(&authority.key)?)?;
        let key = new_key()?;
        Ok(Certificate {
            certificate: parameters.signed_by(&key, &issuer)?.pem(),
            key: key.serialize_pem(),
        })
    }
}
