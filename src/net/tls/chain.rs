//! Follows a peer's certificate up to a listed authority, through the certificates that came with
//! it. Every issuer, listed or not, must be an authority that is fit for the purpose today.

use rustls::CertificateError;
use rustls::pki_types::{CertificateDer, UnixTime};

use super::certificate::{Algorithms, Certificate, Purpose};

/// How many authorities may stand between a peer and a listed one.
const MAX_INTERMEDIATES: usize = 6;

#[derive(Debug)]
pub struct Authorities(pub Vec<CertificateDer<'static>>);

/// What a chain is held to.
#[derive(Clone, Copy)]
pub struct Terms<'a> {
    pub purpose: Purpose,
    pub now: UnixTime,
    pub algorithms: Algorithms<'a>,
    /// Whether rustls has checked what cannot be checked here, such as a constraint on names.
    /// Otherwise that is refused.
    pub is_vetted: bool,
}

impl Authorities {
    pub fn lists(&self, peer: &CertificateDer) -> bool {
        self.0.iter().any(|listed| listed[..] == peer[..])
    }

    pub fn verify(
        &self,
        peer: &CertificateDer,
        intermediates: &[CertificateDer],
        terms: Terms,
    ) -> Result<(), CertificateError> {
        let mut subject = Certificate::parse(peer).ok_or(CertificateError::BadEncoding)?;
        terms.check(&subject)?;
        if self.lists(peer) {
            return Ok(());
        }
        let listed = Vec::from_iter(self.0.iter().filter_map(|it| Certificate::parse(it)));
        let shown = intermediates.iter().take(MAX_INTERMEDIATES);
        let mut shown = Vec::from_iter(shown.filter_map(|it| Certificate::parse(it)));
        for below in 0.. {
            if !terms.is_vetted && subject.has_unknown_demand() {
                return Err(CertificateError::UnhandledCriticalExtension);
            }
            let has_issued = |issuer: &Certificate, depth: Option<usize>| {
                subject.names_as_issuer(issuer)
                    && depth.is_some_and(|depth| depth >= below)
                    && issuer.may_sign_certificates()
                    && (terms.is_vetted || !issuer.constrains_names())
                    && terms.check(issuer).is_ok()
                    && subject.is_signed_by(issuer, terms.algorithms)
            };
            if listed.iter().any(|it| has_issued(it, it.depth_when_listed())) {
                return Ok(());
            }
            let Some(next) = shown.iter().position(|it| has_issued(it, it.depth_as_authority()))
            else {
                break;
            };
            subject = shown.swap_remove(next);
        }
        Err(CertificateError::UnknownIssuer)
    }
}

impl Terms<'_> {
    fn check(&self, certificate: &Certificate) -> Result<(), CertificateError> {
        match certificate {
            it if self.now.as_secs() < it.not_before => Err(CertificateError::NotValidYet),
            it if self.now.as_secs() > it.not_after => Err(CertificateError::Expired),
            it if !it.may_serve(self.purpose) => Err(CertificateError::InvalidPurpose),
            _ => Ok(()),
        }
    }
}
