//! Certificates and private keys from PEM files, in each form that OpenSSL writes.

use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::encryption;
use crate::config::read_text;

pub type Fault = Box<dyn std::error::Error>;

pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Fault> {
    let read = || -> Result<Vec<_>, Fault> {
        Ok(CertificateDer::pem_slice_iter(&read_text(path)?).collect::<Result<_, _>>()?)
    };
    let all = read().map_err(|error| format!("cannot read {path:?}: {error}"))?;
    if all.is_empty() { Err(format!("{path:?} holds no PEM certificate").into()) } else { Ok(all) }
}

/// The first key in a file. The passphrase matters only if that is encrypted.
pub fn private_key(path: &Path, passphrase: &[u8]) -> Result<PrivateKeyDer<'static>, Fault> {
    let read = || parse_key(&String::from_utf8_lossy(&read_text(path)?), passphrase);
    read().map_err(|error| format!("cannot read a private key from {path:?}: {error}").into())
}

/// rustls's own reader knows neither encrypted sections nor headers.
fn parse_key(text: &str, passphrase: &[u8]) -> Result<PrivateKeyDer<'static>, Fault> {
    let mut lines = text.lines().map(str::trim);
    let kind =
        lines.find_map(|it| it.strip_prefix("-----BEGIN ")?.strip_suffix("PRIVATE KEY-----"));
    let kind = kind.ok_or("it holds none in PEM")?;
    let (headers, body): (Vec<_>, Vec<_>) =
        lines.take_while(|line| !line.starts_with("-----END")).partition(|line| line.contains(':'));
    let body = BASE64_STANDARD.decode(body.concat()).map_err(|_| "its base64 is damaged")?;
    let key = match headers.iter().find_map(|header| header.strip_prefix("DEK-Info:")) {
        Some(scheme) => encryption::open_traditional(scheme.trim(), &body, passphrase)?,
        None if kind == "ENCRYPTED " => encryption::open_pkcs8(&body, passphrase)?,
        None => body,
    };
    match kind {
        "" | "ENCRYPTED " => Ok(PrivateKeyDer::Pkcs8(key.into())),
        "RSA " => Ok(PrivateKeyDer::Pkcs1(key.into())),
        "EC " => Ok(PrivateKeyDer::Sec1(key.into())),
        _ => Err("it is not in PKCS #8, nor in the traditional form of RSA or EC".into()),
    }
}
