//! Which peers are trusted: as in Redis, those that the configured authorities have signed, under
//! any name, and those authorities themselves.

use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error};
use rustls::{RootCertStore, SignatureScheme};

use super::{Fault, certificates, provider};
use crate::config::{Config, TlsAuth};

pub fn in_clients(config: &Config) -> Result<Arc<dyn ClientCertVerifier>, Fault> {
    if config.tls_auth_clients == TlsAuth::No {
        return Ok(WebPkiClientVerifier::no_client_auth());
    }
    let (roots, authorities) = authorities(config)?;
    let mut builder = WebPkiClientVerifier::builder_with_provider(roots, provider());
    if config.tls_auth_clients == TlsAuth::Optional {
        builder = builder.allow_unauthenticated();
    }
    Ok(Arc::new(Trust { chains: builder.build()?, authorities }))
}

pub fn in_servers(config: &Config) -> Result<Arc<dyn ServerCertVerifier>, Fault> {
    let (roots, authorities) = authorities(config)?;
    let chains = WebPkiServerVerifier::builder_with_provider(roots, provider()).build()?;
    Ok(Arc::new(Trust { chains, authorities }))
}

type Authorities = Vec<CertificateDer<'static>>;

fn authorities(config: &Config) -> Result<(Arc<RootCertStore>, Authorities), Fault> {
    let (mut roots, mut all) = (RootCertStore::empty(), Vec::new());
    if let Some(file) = &config.tls_ca_cert_file {
        all = certificates(file)?;
        let added = all.iter().try_for_each(|authority| roots.add(authority.clone()));
        added.map_err(|error| format!("cannot trust the authority in {file:?}: {error}"))?;
    }
    if let Some(directory) = &config.tls_ca_cert_dir {
        let entries =
            directory.read_dir().map_err(|error| format!("cannot read {directory:?}: {error}"))?;
        // Such a directory holds other files too.
        let found = entries.flatten().filter_map(|entry| certificates(&entry.path()).ok());
        all.extend(found.flatten().filter(|authority| roots.add(authority.clone()).is_ok()));
    }
    if roots.is_empty() {
        return Err("tls-ca-cert-file or tls-ca-cert-dir must name an authority".into());
    }
    Ok((Arc::new(roots), all))
}

#[derive(Debug)]
struct Trust<V: ?Sized> {
    chains: Arc<V>,
    authorities: Authorities,
}

impl<V: ?Sized> Trust<V> {
    /// Whether a certificate's only fault is that it is one of the authorities, as a self-signed
    /// one is. Its dates are checked before that. rustls names this cause only in the error's text.
    fn is_replay(&self, peer: &CertificateDer, fault: &Error) -> bool {
        fault.to_string().contains("CaUsedAsEndEntity")
            && self.authorities.iter().any(|known| known[..] == peer[..])
    }
}

/// The proof that a peer holds its certificate's key, which rustls checks unchanged.
macro_rules! delegate_signatures {
    ($($method:ident),*) => {
        $(fn $method(
            &self,
            message: &[u8],
            peer: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.chains.$method(message, peer, signature)
        })*

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.chains.supported_verify_schemes()
        }
    };
}

impl ServerCertVerifier for Trust<WebPkiServerVerifier> {
    fn verify_server_cert(
        &self,
        peer: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.chains.verify_server_cert(peer, intermediates, name, ocsp, now) {
            // Replicas are given bare addresses, by Sentinel for one, which certificates seldom
            // name. The name is checked last, after the chain.
            Err(Error::InvalidCertificate(
                CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. },
            )) => Ok(ServerCertVerified::assertion()),
            Err(fault) if self.is_replay(peer, &fault) => Ok(ServerCertVerified::assertion()),
            verdict => verdict,
        }
    }

    delegate_signatures!(verify_tls12_signature, verify_tls13_signature);
}

impl ClientCertVerifier for Trust<dyn ClientCertVerifier> {
    fn verify_client_cert(
        &self,
        peer: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        match self.chains.verify_client_cert(peer, intermediates, now) {
            Err(fault) if self.is_replay(peer, &fault) => Ok(ClientCertVerified::assertion()),
            verdict => verdict,
        }
    }

    fn client_auth_mandatory(&self) -> bool {
        self.chains.client_auth_mandatory()
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.chains.root_hint_subjects()
    }

    delegate_signatures!(verify_tls12_signature, verify_tls13_signature);
}
