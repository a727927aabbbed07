//! TLS for clients and for outgoing links, set up from Redis's `tls-*` directives.

mod asn1;
mod certificate;
mod chain;
mod ciphers;
mod encryption;
mod pem;
mod sessions;
mod stream;
mod trust;

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::net::TcpStream;
use rustls::client::Resumption;
use rustls::crypto::ring;
use rustls::pki_types::ServerName;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, ClientConnection, ServerConfig, ServerConnection};

use self::certificate::Certificate;
use self::ciphers::Offer;
use self::pem::Fault;
pub use self::stream::TlsStream;
use crate::config::{CertificateField, Config, TlsAuth};

/// Each side is present if the settings call for it.
pub struct Tls {
    server: Option<Arc<ServerConfig>>,
    /// For the bus, whose only guard is a certificate.
    bus: Option<Arc<ServerConfig>>,
    client: Option<Arc<ClientConfig>>,
    /// When the files were last read, or failed to be.
    read_at: Instant,
}

impl Tls {
    pub fn load(config: &Config) -> Result<Self, String> {
        let load = || -> Result<Self, Fault> {
            let server = (config.tls_port != 0).then(|| server_side(config)).transpose()?;
            let connects = config.tls_replication || config.tls_cluster;
            let client = connects.then(|| client_side(config)).transpose()?;
            let (server, client) = (server.map(Arc::new), client.map(Arc::new));
            let has_bus = config.cluster_enabled && config.tls_cluster;
            let strict = || Config { tls_auth_clients: TlsAuth::Yes, ..config.clone() };
            let bus = has_bus.then(|| server_side(&strict())).transpose()?.map(Arc::new);
            Ok(Self { server, bus, client, read_at: Instant::now() })
        };
        load().map_err(|fault| format!("cannot set up TLS: {fault}"))
    }

    /// Reads the files again if `tls-auto-reload-interval` has passed.
    pub fn renew(&mut self, config: &Config) {
        let interval = Duration::from_secs(config.tls_auto_reload_interval);
        if interval.is_zero() || self.read_at.elapsed() < interval {
            return;
        }
        self.read_at = Instant::now();
        match Self::load(config) {
            Ok(renewed) => *self = renewed,
            Err(cause) => log::warn!("Keeping the certificates from before: {cause}"),
        }
    }

    pub fn accept(&self, socket: TcpStream, user_field: CertificateField) -> io::Result<TlsStream> {
        serve(self.server.clone(), socket, user_field)
    }

    pub fn accept_node(&self, socket: TcpStream) -> io::Result<TlsStream> {
        serve(self.bus.clone(), socket, CertificateField::Off)
    }

    pub fn connect(&self, socket: TcpStream, host: &str) -> io::Result<TlsStream> {
        let config = self.client.clone().ok_or(ErrorKind::Unsupported)?;
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        let connection = ClientConnection::new(config, name).map_err(io::Error::other)?;
        Ok(TlsStream::new(socket, connection.into(), CertificateField::Off))
    }
}

fn serve(
    config: Option<Arc<ServerConfig>>,
    socket: TcpStream,
    user_field: CertificateField,
) -> io::Result<TlsStream> {
    let connection = ServerConnection::new(config.ok_or(ErrorKind::Unsupported)?);
    Ok(TlsStream::new(socket, connection.map_err(io::Error::other)?.into(), user_field))
}

fn server_side(config: &Config) -> Result<ServerConfig, Fault> {
    let Offer { provider, versions } = ciphers::offer(config)?;
    let builder =
        ServerConfig::builder_with_provider(provider.into()).with_protocol_versions(&versions)?;
    let verifier = trust::in_clients(config)?;
    let own = own_identity(config)?.ok_or("tls-port needs tls-cert-file and tls-key-file")?;
    let mut server = builder.with_client_cert_verifier(verifier).with_cert_resolver(own);
    server.ignore_client_order = config.tls_prefer_server_ciphers;
    sessions::configure(&mut server, config);
    Ok(server)
}

fn client_side(config: &Config) -> Result<ClientConfig, Fault> {
    let verifier = trust::in_servers(config)?;
    let Offer { provider, versions } = ciphers::offer(config)?;
    let builder =
        ClientConfig::builder_with_provider(provider.into()).with_protocol_versions(&versions)?;
    let builder = builder.dangerous().with_custom_certificate_verifier(verifier);
    let (certificate, key) = (&config.tls_client_cert_file, &config.tls_client_key_file);
    let own = identity(certificate, key, &config.tls_client_key_file_pass)?;
    let mut client = match own.or(own_identity(config)?) {
        Some(own) => builder.with_client_cert_resolver(own),
        None => builder.with_no_client_auth(),
    };
    if !config.tls_session_caching {
        client.resumption = Resumption::disabled();
    }
    Ok(client)
}

type Identity = Option<Arc<SingleCertAndKey>>;

fn own_identity(config: &Config) -> Result<Identity, Fault> {
    identity(&config.tls_cert_file, &config.tls_key_file, &config.tls_key_file_pass)
}

fn identity(
    certificate: &Option<PathBuf>,
    key: &Option<PathBuf>,
    passphrase: &[u8],
) -> Result<Identity, Fault> {
    let (certificate, key) = match (certificate, key) {
        (Some(certificate), Some(key)) => (certificate, key),
        (Some(path), None) => return Err(format!("{path:?} is given without a key file").into()),
        (None, Some(path)) => return Err(format!("{path:?} is given without a certificate").into()),
        (None, None) => return Ok(None),
    };
    let private = ring::sign::any_supported_type(&pem::private_key(key, passphrase)?);
    let private = private.map_err(|_| {
        format!(
            "cannot use the key in {key:?}: it must be RSA of 2048 to 4096 bits, \
             ECDSA on P-256 or P-384, or Ed25519"
        )
    })?;
    let pair = CertifiedKey::new(pem::certificates(certificate)?, private);
    let belongs = match Certificate::parse(pair.end_entity_cert()?).filter(|it| it.is_version_one) {
        // rustls cannot read such a certificate, but can present it.
        Some(own) => pair.key.public_key().is_some_and(|public| *public == *own.key.encoded),
        None => match pair.keys_match() {
            Ok(()) => true,
            Err(rustls::Error::InconsistentKeys(_)) => false,
            Err(it) => {
                return Err(format!("cannot use the certificate in {certificate:?}: {it}").into());
            }
        },
    };
    if !belongs {
        return Err(format!("the key in {key:?} does not belong to {certificate:?}").into());
    }
    Ok(Some(Arc::new(pair.into())))
}
