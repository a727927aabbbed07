//! Follows a peer's certificate up to a listed authority, through the certificates that came with
//! it, in their order. What it cannot check, such as a constraint on names, it refuses.

use rustls::CertificateError;
use rustls::pki_types::{CertificateDer, UnixTime};

use super::certificate::{Algorithms, Certificate, Purpose};

/// How many authorities may stand between a peer and a listed one.
const MAX_INTERMEDIATES: usize = 6;

#[derive(Debug)]
pub struct Authorities(pub Vec<CertificateDer<'static>>);

impl Authorities {
    pub fn verify(
        &self,
        peer: &CertificateDer,
        intermediates: &[CertificateDer],
        purpose: Purpose,
        now: UnixTime,
        algorithms: Algorithms,
    ) -> Result<(), CertificateError> {
        let mut subject = read(peer, now)?;
        if self.0.iter().any(|listed| listed[..] == peer[..]) {
            return Ok(());
        }
        let listed = Vec::from_iter(self.0.iter().filter_map(|it| Certificate::parse(it)));
        let mut intermediates = intermediates.iter().take(MAX_INTERMEDIATES).enumerate();
        loop {
            if subject.has_unknown_demand() {
                return Err(CertificateError::UnhandledCriticalExtension);
            } else if !subject.may_serve(purpose) {
                return Err(CertificateError::InvalidPurpose);
            }
            let is_issuer = |issuer: &Certificate| {
                subject.names_as_issuer(issuer)
                    && issuer.may_sign_certificates()
                    && !issuer.constrains_names()
                    && subject.is_signed_by(issuer, algorithms)
            };
            if listed.iter().any(is_issuer) {
                return Ok(());
            }
            let (below, issuer) = intermediates.next().ok_or(CertificateError::UnknownIssuer)?;
            let issuer = read(issuer, now)?;
            if issuer.depth_as_authority().is_none_or(|depth| depth < below) || !is_issuer(&issuer)
            {
                return Err(CertificateError::UnknownIssuer);
            }
            subject = issuer;
        }
    }
}

/// A certificate that is valid at this time.
fn read(encoded: &[u8], now: UnixTime) -> Result<Certificate<'_>, CertificateError> {
    match Certificate::parse(encoded).ok_or(CertificateError::BadEncoding)? {
        it if now.as_secs() < it.not_before => Err(CertificateError::NotValidYet),
        it if now.as_secs() > it.not_after => Err(CertificateError::Expired),
        it => Ok(it),
    }
}
