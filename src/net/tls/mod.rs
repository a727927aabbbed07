//! TLS for clients and for outgoing links, set up from Redis's `tls-*` directives.

mod trust;

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use mio::net::TcpStream;
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, ClientConnection, Connection};
use rustls::{ServerConfig, ServerConnection, SupportedProtocolVersion};

use crate::config::Config;

type Fault = Box<dyn std::error::Error>;

/// Each side is present if the settings call for it.
#[derive(Default)]
pub struct Tls {
    server: Option<Arc<ServerConfig>>,
    client: Option<Arc<ClientConfig>>,
}

impl Tls {
    pub fn load(config: &Config) -> Result<Self, String> {
        let load = || -> Result<Self, Fault> {
            let server = (config.tls_port != 0).then(|| server_side(config)).transpose()?;
            let connects = config.tls_replication || config.tls_cluster;
            let client = connects.then(|| client_side(config)).transpose()?;
            Ok(Self { server: server.map(Arc::new), client: client.map(Arc::new) })
        };
        load().map_err(|fault| format!("cannot set up TLS: {fault}"))
    }

    pub fn accept(&self, socket: TcpStream) -> io::Result<TlsStream> {
        let config = self.server.clone().ok_or(ErrorKind::Unsupported)?;
        Ok(TlsStream::new(socket, ServerConnection::new(config).map_err(io::Error::other)?.into()))
    }

    pub fn connect(&self, socket: TcpStream, host: &str) -> io::Result<TlsStream> {
        let config = self.client.clone().ok_or(ErrorKind::Unsupported)?;
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        let connection = ClientConnection::new(config, name).map_err(io::Error::other)?;
        Ok(TlsStream::new(socket, connection.into()))
    }
}

#[expect(deprecated, reason = "its successor adds post-quantum key exchange, and a long C build")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

fn server_side(config: &Config) -> Result<ServerConfig, Fault> {
    let builder = ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&versions(config)?)?;
    let verifier = trust::in_clients(config)?;
    let own = identity(&config.tls_cert_file, &config.tls_key_file)?
        .ok_or("tls-port needs tls-cert-file and tls-key-file")?;
    Ok(builder.with_client_cert_verifier(verifier).with_cert_resolver(own))
}

fn client_side(config: &Config) -> Result<ClientConfig, Fault> {
    let verifier = trust::in_servers(config)?;
    let builder = ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&versions(config)?)?;
    let builder = builder.dangerous().with_custom_certificate_verifier(verifier);
    let own = identity(&config.tls_client_cert_file, &config.tls_client_key_file)?;
    Ok(match own.or(identity(&config.tls_cert_file, &config.tls_key_file)?) {
        Some(own) => builder.with_client_cert_resolver(own),
        None => builder.with_no_client_auth(),
    })
}

fn versions(config: &Config) -> Result<Vec<&'static SupportedProtocolVersion>, Fault> {
    let known = [("TLSv1.2", &rustls::version::TLS12), ("TLSv1.3", &rustls::version::TLS13)];
    let wanted = config.tls_protocols.split_whitespace();
    let is_wanted = |name: &str| {
        config.tls_protocols.is_empty() || wanted.clone().any(|it| it.eq_ignore_ascii_case(name))
    };
    let versions = Vec::from_iter(known.iter().filter(|it| is_wanted(it.0)).map(|it| it.1));
    if versions.is_empty() {
        return Err("tls-protocols must include TLSv1.2 or TLSv1.3".into());
    }
    Ok(versions)
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Fault> {
    let all = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let all = all.map_err(|error| format!("cannot read {path:?}: {error}"))?;
    if all.is_empty() { Err(format!("{path:?} holds no PEM certificate").into()) } else { Ok(all) }
}

type Identity = Option<Arc<SingleCertAndKey>>;

fn identity(certificate: &Option<PathBuf>, key: &Option<PathBuf>) -> Result<Identity, Fault> {
    let (certificate, key) = match (certificate, key) {
        (Some(certificate), Some(key)) => (certificate, key),
        (Some(path), None) => return Err(format!("{path:?} is given without a key file").into()),
        (None, Some(path)) => return Err(format!("{path:?} is given without a certificate").into()),
        (None, None) => return Ok(None),
    };
    let private = PrivateKeyDer::from_pem_file(key)
        .map_err(|error| format!("cannot read an unencrypted private key from {key:?}: {error}"))?;
    let private = ring::sign::any_supported_type(&private)
        .map_err(|error| format!("cannot use the key in {key:?}: {error}"))?;
    let pair = CertifiedKey::new(certificates(certificate)?, private);
    match pair.keys_match() {
        Err(rustls::Error::InconsistentKeys(_)) => {
            Err(format!("the key in {key:?} does not belong to {certificate:?}").into())
        }
        Err(error) if !is_version_one(&error) => {
            Err(format!("cannot use the certificate in {certificate:?}: {error}").into())
        }
        _ => Ok(Some(Arc::new(pair.into()))),
    }
}

/// `openssl x509 -req` long made such certificates by default. rustls cannot parse one, but can
/// present it to clients that do. It names this cause only in the error's text.
fn is_version_one(error: &rustls::Error) -> bool {
    error.to_string().contains("UnsupportedCertVersion")
}

pub struct TlsStream {
    pub socket: TcpStream,
    session: Connection,
    /// Bytes that are encrypted and have not all reached the socket. They are reported as written
    /// only when they have, so that a connection is never closed with part of a reply inside.
    in_transit: usize,
}

impl TlsStream {
    fn new(socket: TcpStream, session: Connection) -> Self {
        Self { socket, session, in_transit: 0 }
    }

    /// Sends whatever records are waiting, such as those of the handshake.
    pub fn send_records(&mut self) -> io::Result<()> {
        while self.session.wants_write() {
            self.session.write_tls(&mut self.socket)?;
        }
        Ok(())
    }

    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.session.reader().read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                // Many clients hang up without a closing alert.
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(0),
                result => return result,
            }
            self.session.read_tls(&mut self.socket)?;
            let processed = self.session.process_new_packets();
            // If the socket is full, it will say when it has room.
            _ = self.send_records();
            processed.map_err(io::Error::other)?;
        }
    }

    /// After `WouldBlock`, must be called again with the same bytes first.
    pub fn write(&mut self, bytes: &[IoSlice]) -> io::Result<usize> {
        if self.in_transit == 0 {
            // Records left from the handshake would take up the session's room.
            self.send_records()?;
            self.in_transit = self.session.writer().write_vectored(bytes)?;
        }
        self.send_records()?;
        match std::mem::take(&mut self.in_transit) {
            0 => Err(ErrorKind::WouldBlock.into()),
            written => Ok(written),
        }
    }
}

impl Drop for TlsStream {
    fn drop(&mut self) {
        self.session.send_close_notify();
        _ = self.send_records();
    }
}
