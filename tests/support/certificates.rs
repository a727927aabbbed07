//! Certificates made afresh for each test, and TLS connections that use them.

use std::fs;
use std::net::{Ipv4Addr, TcpStream};
use std::path::PathBuf;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::crypto::ring;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use socket2::SockRef;
use tempfile::TempDir;

use super::{Client, Transport, Words, words};

/// Certificates name this host and no address.
const HOST: &str = "localhost";

impl Transport for StreamOwned<ClientConnection, TcpStream> {
    fn socket(&self) -> SockRef<'_> {
        self.sock.socket()
    }
}

/// A certificate authority (CA) and one certificate that it has signed, as PEM files.
pub struct Certificates {
    pub ca: PathBuf,
    pub certificate: PathBuf,
    pub key: PathBuf,
    _directory: TempDir,
}

impl Certificates {
    pub fn generate() -> Self {
        let ca = CertifiedIssuer::self_signed(ca_parameters(), new_key()).expect("a CA");
        let (request, key) = (CertificateParams::new([HOST.into()]).expect("a name"), new_key());
        let certificate = request.signed_by(&key, &ca).expect("a certificate");
        Self::write(ca.pem(), certificate.pem(), &key)
    }

    /// One certificate that is its own CA, as `openssl req -x509` makes it.
    pub fn self_signed(expiry_year: i32) -> Self {
        let (mut request, key) = (ca_parameters(), new_key());
        request.not_after = rcgen::date_time_ymd(expiry_year, 1, 1);
        let certificate = request.self_signed(&key).expect("a certificate");
        Self::write(certificate.pem(), certificate.pem(), &key)
    }

    fn write(ca: String, certificate: String, key: &KeyPair) -> Self {
        let directory = TempDir::new().expect("a temporary directory");
        let write = |name, pem: String| {
            let path = directory.path().join(name);
            fs::write(&path, pem).expect("writing a PEM file");
            path
        };
        Self {
            ca: write("ca.crt", ca),
            certificate: write("own.crt", certificate),
            key: write("own.key", key.serialize_pem()),
            _directory: directory,
        }
    }

    /// The arguments that make a server use these files.
    pub fn arguments(&self) -> Words {
        words!["--tls-cert-file", self.certificate, "--tls-key-file", self.key]
            .and(words!["--tls-ca-cert-file", self.ca])
    }

    /// Connects to `port` on loopback, trusting this CA and showing the certificate of
    /// `shown`. The handshake happens with the first request.
    pub fn client(&self, port: u16, shown: Option<&Self>) -> Client {
        let read = |path| CertificateDer::from_pem_file(path).expect("reading a certificate");
        let mut roots = RootCertStore::empty();
        roots.add(read(&self.ca)).expect("trusting the CA");
        #[expect(deprecated, reason = "the server uses the same provider")]
        let builder = ClientConfig::builder_with_provider(Arc::new(ring::default_provider()));
        let builder = builder.with_safe_default_protocol_versions().expect("versions of TLS");
        let builder = builder.with_root_certificates(roots);
        let config = match shown {
            Some(shown) => {
                let key = PrivateKeyDer::from_pem_file(&shown.key).expect("reading a key");
                // Whether they belong together is for the server to find out.
                let key = ring::sign::any_supported_type(&key).expect("a usable key");
                let pair = CertifiedKey::new(vec![read(&shown.certificate)], key);
                builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(pair)))
            }
            None => builder.with_no_client_auth(),
        };
        let session = ClientConnection::new(Arc::new(config), HOST.try_into().expect("a name"));
        let socket = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).expect("connecting");
        socket.set_nodelay(true).expect("setting a socket option");
        Client::over(StreamOwned::new(session.expect("a session"), socket))
    }
}

fn new_key() -> KeyPair {
    KeyPair::generate().expect("a key")
}

fn ca_parameters() -> CertificateParams {
    let mut ca = CertificateParams::default();
    ca.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    ca.distinguished_name.push(DnType::CommonName, "test CA");
    ca
}
