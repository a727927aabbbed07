//! The parts of an X.509 certificate of any version that rustls does not give out.

use der::asn1::{BitStringRef, GeneralizedTime, UtcTime};
use rustls::pki_types::SignatureVerificationAlgorithm;

use super::asn1::Element;
use crate::config::CertificateField;

const COMMON_NAME: &str = "2.5.4.3";
const KEY_USAGE: &str = "2.5.29.15";
const ALTERNATIVE_NAMES: &str = "2.5.29.17";
const BASIC_CONSTRAINTS: &str = "2.5.29.19";
const NAME_CONSTRAINTS: &str = "2.5.29.30";
const EXTENDED_KEY_USAGE: &str = "2.5.29.37";

pub type Algorithms<'a> = &'a [&'static dyn SignatureVerificationAlgorithm];

/// What a certificate is shown for.
#[derive(Clone, Copy)]
pub enum Purpose {
    Server,
    Client,
}

pub struct Certificate<'a> {
    /// All that its issuer has signed.
    body: &'a [u8],
    algorithm: &'a [u8],
    signature: &'a [u8],
    pub is_version_one: bool,
    issuer: Element<'a>,
    subject: Element<'a>,
    /// In seconds since 1970.
    pub not_before: u64,
    pub not_after: u64,
    /// The public key with its algorithm.
    pub key: Element<'a>,
    extensions: Vec<Extension<'a>>,
}

struct Extension<'a> {
    oid: String,
    is_critical: bool,
    value: &'a [u8],
}

impl<'a> Certificate<'a> {
    pub fn parse(encoded: &'a [u8]) -> Option<Self> {
        let [body, algorithm, signature] = Element::parse(encoded)?.fields()?;
        let fields = body.items()?;
        let is_version_one = !fields.first()?.is_numbered(0);
        let [_serial, signed_algorithm, issuer, validity, subject, key, ref rest @ ..] =
            fields[usize::from(!is_version_one)..]
        else {
            return None;
        };
        if signed_algorithm.encoded != algorithm.encoded || is_version_one && !rest.is_empty() {
            return None;
        }
        let [not_before, not_after] = validity.fields()?.map(seconds);
        let extensions = match rest.iter().find(|field| field.is_numbered(3)) {
            Some(tagged) => tagged.fields::<1>()?[0].items()?,
            None => Vec::new(),
        };
        Some(Self {
            body: body.encoded,
            algorithm: algorithm.content(),
            signature: bits(signature)?,
            is_version_one,
            issuer,
            subject,
            not_before: not_before?,
            not_after: not_after?,
            key,
            extensions: extensions.into_iter().map(Extension::parse).collect::<Option<_>>()?,
        })
    }

    fn extension(&self, oid: &str) -> Option<&'a [u8]> {
        self.extensions.iter().find(|it| it.oid == oid).map(|it| it.value)
    }

    /// How many authorities may stand below it, if it says that it is one.
    pub fn depth_as_authority(&self) -> Option<usize> {
        match Element::parse(self.extension(BASIC_CONSTRAINTS)?)?.items()?[..] {
            [is_authority] if is_authority.decode()? => Some(usize::MAX),
            [is_authority, depth] if is_authority.decode()? => {
                depth.decode::<u16>().map(Into::into)
            }
            _ => None,
        }
    }

    /// The same for one that the operator has listed. An old authority has no way to say that it is
    /// one, but by signing itself or by the use of its key.
    pub fn depth_when_listed(&self) -> Option<usize> {
        let is_old = self.extension(BASIC_CONSTRAINTS).is_none()
            && (self.is_version_one && self.names_as_issuer(self)
                || self.extension(KEY_USAGE).is_some());
        if is_old { Some(usize::MAX) } else { self.depth_as_authority() }
    }

    pub fn may_sign_certificates(&self) -> bool {
        const KEY_CERT_SIGN: u8 = 0x04;
        self.extension(KEY_USAGE).is_none_or(|usage| {
            let bits = Element::parse(usage).and_then(Element::decode::<BitStringRef>);
            bits.and_then(|bits| bits.raw_bytes().first()).is_some_and(|it| it & KEY_CERT_SIGN != 0)
        })
    }

    pub fn may_serve(&self, purpose: Purpose) -> bool {
        let wanted = match purpose {
            Purpose::Server => "1.3.6.1.5.5.7.3.1",
            Purpose::Client => "1.3.6.1.5.5.7.3.2",
        };
        self.extension(EXTENDED_KEY_USAGE).is_none_or(|usages| {
            let usages = Element::parse(usages).and_then(Element::items).unwrap_or_default();
            usages.into_iter().any(|usage| usage.oid().is_some_and(|oid| oid == wanted))
        })
    }

    pub fn constrains_names(&self) -> bool {
        self.extension(NAME_CONSTRAINTS).is_some()
    }

    /// Whether it demands a check that the methods here do not make.
    pub fn has_unknown_demand(&self) -> bool {
        let known = [KEY_USAGE, ALTERNATIVE_NAMES, BASIC_CONSTRAINTS, EXTENDED_KEY_USAGE];
        self.extensions.iter().any(|it| it.is_critical && !known.contains(&it.oid.as_str()))
    }

    pub fn names_as_issuer(&self, issuer: &Self) -> bool {
        self.issuer.encoded == issuer.subject.encoded
    }

    pub fn is_signed_by(&self, issuer: &Self, algorithms: Algorithms) -> bool {
        let mut named = algorithms.iter().filter(|it| *it.signature_alg_id() == *self.algorithm);
        named.any(|&algorithm| issuer.has_signed(self.body, self.signature, &[algorithm]))
    }

    /// Whether its key has made this signature, by one of the algorithms.
    pub fn has_signed(&self, message: &[u8], signature: &[u8], algorithms: Algorithms) -> bool {
        let Some([kind, key]) = self.key.fields() else { return false };
        let mut suited = algorithms.iter().filter(|it| *it.public_key_alg_id() == *kind.content());
        bits(key).is_some_and(|key| {
            suited.any(|it| it.verify_signature(key, message, signature).is_ok())
        })
    }

    /// The names that it gives its holder in this field.
    pub fn names(&self, field: CertificateField) -> Vec<&'a [u8]> {
        const URI: u32 = 6;
        match field {
            CertificateField::Off => Vec::new(),
            CertificateField::CommonName => {
                let parts = self.subject.items().into_iter().flatten();
                let pairs = parts.filter_map(Element::items).flatten().filter_map(Element::fields);
                let named =
                    pairs.filter(|[kind, _]| kind.oid().is_some_and(|it| it == COMMON_NAME));
                named.map(|[_, name]| name.content()).take(1).collect()
            }
            CertificateField::Uri => {
                let names = self.extension(ALTERNATIVE_NAMES).and_then(Element::parse);
                let names = names.and_then(Element::items).into_iter().flatten();
                names.filter(|name| name.is_numbered(URI)).map(Element::content).collect()
            }
        }
    }
}

impl<'a> Extension<'a> {
    fn parse(extension: Element<'a>) -> Option<Self> {
        let (oid, is_critical, value) = match extension.items()?[..] {
            [oid, value] => (oid, false, value),
            [oid, is_critical, value] => (oid, is_critical.decode()?, value),
            _ => return None,
        };
        Some(Self { oid: oid.oid().unwrap_or_default(), is_critical, value: value.content() })
    }
}

fn bits(string: Element<'_>) -> Option<&[u8]> {
    string.decode::<BitStringRef>()?.as_bytes()
}

fn seconds(time: Element) -> Option<u64> {
    let short = time.decode().map(|time: UtcTime| time.to_unix_duration());
    Some(
        short.or_else(|| time.decode().map(|it: GeneralizedTime| it.to_unix_duration()))?.as_secs(),
    )
}
