//! Which peers are trusted: as in Redis, those that the configured authorities have signed, under
//! any name, and those authorities themselves.
//!
//! A certificate must pass both rustls and `chain`, since rustls lets any listed certificate sign
//! others. Two kinds that OpenSSL makes by default go to `chain` alone, since rustls refuses them
//! outright: one of version 1, and one that calls itself an authority.

use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error};
use rustls::{RootCertStore, SignatureScheme};

use super::certificate::{Certificate, Purpose};
use super::chain::{Authorities, Terms};
use super::ciphers::provider;
use super::pem::{Fault, certificates};
use crate::config::{Config, TlsAuth};

pub fn in_clients(config: &Config) -> Result<Arc<dyn ClientCertVerifier>, Fault> {
    if config.tls_auth_clients == TlsAuth::No {
        return Ok(WebPkiClientVerifier::no_client_auth());
    }
    let (roots, authorities) = authorities(config)?;
    let mut builder = WebPkiClientVerifier::builder_with_provider(roots, provider().into());
    if config.tls_auth_clients == TlsAuth::Optional {
        builder = builder.allow_unauthenticated();
    }
    Ok(Arc::new(Trust::new(builder.build()?, authorities)))
}

pub fn in_servers(config: &Config) -> Result<Arc<dyn ServerCertVerifier>, Fault> {
    let (roots, authorities) = authorities(config)?;
    let chains = WebPkiServerVerifier::builder_with_provider(roots, provider().into()).build()?;
    Ok(Arc::new(Trust::new(chains, authorities)))
}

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
    Ok((Arc::new(roots), Authorities(all)))
}

#[derive(Debug)]
struct Trust<V: ?Sized> {
    rustls: Arc<V>,
    authorities: Authorities,
    algorithms: WebPkiSupportedAlgorithms,
}

impl<V: ?Sized> Trust<V> {
    fn new(rustls: Arc<V>, authorities: Authorities) -> Self {
        Self { rustls, authorities, algorithms: provider().signature_verification_algorithms }
    }

    /// `vet` gives the verdict of rustls.
    fn judge(
        &self,
        peer: &CertificateDer,
        intermediates: &[CertificateDer],
        (purpose, now): (Purpose, UnixTime),
        vet: impl FnOnce() -> Result<(), Error>,
    ) -> Result<(), Error> {
        let is_unusual = |it: Certificate| it.is_version_one || it.depth_as_authority().is_some();
        let is_vetted =
            !self.authorities.lists(peer) && !Certificate::parse(peer).is_some_and(is_unusual);
        if is_vetted {
            vet()?;
        }
        let terms = Terms { purpose, now, algorithms: self.algorithms.all, is_vetted };
        Ok(self.authorities.verify(peer, intermediates, terms)?)
    }
}

fn version_one<'a>(peer: &'a CertificateDer) -> Option<Certificate<'a>> {
    Certificate::parse(peer).filter(|peer| peer.is_version_one)
}

/// The proof that a peer holds its certificate's key.
macro_rules! verify_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            peer: &CertificateDer,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let Some(peer) = version_one(peer) else {
                return self.rustls.verify_tls12_signature(message, peer, signed);
            };
            let scheme = self.algorithms.mapping.iter().find(|it| it.0 == signed.scheme);
            match scheme.is_some_and(|it| peer.has_signed(message, signed.signature(), it.1)) {
                true => Ok(HandshakeSignatureValid::assertion()),
                false => Err(CertificateError::BadSignature.into()),
            }
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            peer: &CertificateDer,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let Some(peer) = version_one(peer) else {
                return self.rustls.verify_tls13_signature(message, peer, signed);
            };
            let key = peer.key.encoded.into();
            verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.rustls.supported_verify_schemes()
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
        let vet = || match self.rustls.verify_server_cert(peer, intermediates, name, ocsp, now) {
            // Replicas are given bare addresses, by Sentinel for one, which certificates seldom
            // name. The name is checked last, after the chain.
            Err(Error::InvalidCertificate(
                CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. },
            )) => Ok(()),
            verdict => verdict.map(drop),
        };
        self.judge(peer, intermediates, (Purpose::Server, now), vet)?;
        Ok(ServerCertVerified::assertion())
    }

    verify_signatures!();
}

impl ClientCertVerifier for Trust<dyn ClientCertVerifier> {
    fn verify_client_cert(
        &self,
        peer: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let vet = || self.rustls.verify_client_cert(peer, intermediates, now).map(drop);
        self.judge(peer, intermediates, (Purpose::Client, now), vet)?;
        Ok(ClientCertVerified::assertion())
    }

    fn client_auth_mandatory(&self) -> bool {
        self.rustls.client_auth_mandatory()
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.rustls.root_hint_subjects()
    }

    verify_signatures!();
}
