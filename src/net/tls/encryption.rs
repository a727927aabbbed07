//! Decrypts a private key, in either of the ways in which OpenSSL protects one with a passphrase.

use std::num::NonZeroU32;

use aes::{Aes128, Aes192, Aes256};
use cbc::cipher::block_padding::Pkcs7;
use cbc::cipher::{BlockCipherDecrypt, BlockModeDecrypt, KeyInit, KeyIvInit};
use des::TdesEde3;
use md5::{Digest, Md5};
use ring::pbkdf2;

use super::asn1::Element;

const PBES2: &str = "1.2.840.113549.1.5.13";
const PBKDF2: &str = "1.2.840.113549.1.5.12";
/// A file must not be able to hold up the event loop for long. OpenSSL's default is 2,048.
const MAX_ITERATIONS: u32 = 10_000_000;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("it is encrypted, and needs tls-key-file-pass or tls-client-key-file-pass")]
    NoPassphrase,
    #[error("the passphrase is wrong")]
    WrongPassphrase,
    #[error(
        "it is damaged, or not encrypted with AES or triple DES in CBC mode. \
         'openssl pkey -aes256' converts it"
    )]
    UnknownScheme,
}

type Decrypt = fn(key: &[u8], iv: &[u8], data: &[u8]) -> Option<Vec<u8>>;

struct Cipher {
    name: &'static str,
    oid: &'static str,
    key_len: usize,
    decrypt: Decrypt,
}

#[rustfmt::skip]
const CIPHERS: [Cipher; 4] = [
    Cipher { name: "AES-128-CBC", oid: "2.16.840.1.101.3.4.1.2", key_len: 16, decrypt: cbc::<Aes128> },
    Cipher { name: "AES-192-CBC", oid: "2.16.840.1.101.3.4.1.22", key_len: 24, decrypt: cbc::<Aes192> },
    Cipher { name: "AES-256-CBC", oid: "2.16.840.1.101.3.4.1.42", key_len: 32, decrypt: cbc::<Aes256> },
    Cipher { name: "DES-EDE3-CBC", oid: "1.2.840.113549.3.7", key_len: 24, decrypt: cbc::<TdesEde3> },
];

fn cbc<C: BlockCipherDecrypt + KeyInit>(key: &[u8], iv: &[u8], data: &[u8]) -> Option<Vec<u8>> {
    let decryptor = cbc::Decryptor::<C>::new_from_slices(key, iv).ok()?;
    decryptor.decrypt_padded::<Pkcs7>(&mut data.to_vec()).ok().map(<[u8]>::to_vec)
}

/// What a file says of its own encryption, with the key that the passphrase gives.
struct Sealed<'a> {
    cipher: &'a Cipher,
    key: Vec<u8>,
    iv: Vec<u8>,
    data: &'a [u8],
}

fn open(sealed: Option<Sealed>, passphrase: &[u8]) -> Result<Vec<u8>, Failure> {
    let Sealed { cipher, key, iv, data } = sealed.ok_or(Failure::UnknownScheme)?;
    // One wrong key in 256 leaves valid padding, but hardly ever valid DER.
    let is_der = |plain: &Vec<u8>| Element::parse(plain).and_then(Element::items).is_some();
    let failure =
        if passphrase.is_empty() { Failure::NoPassphrase } else { Failure::WrongPassphrase };
    (cipher.decrypt)(&key, &iv, data).filter(is_der).ok_or(failure)
}

/// An `ENCRYPTED PRIVATE KEY`, under PBES2 of RFC 8018.
pub fn open_pkcs8(encoded: &[u8], passphrase: &[u8]) -> Result<Vec<u8>, Failure> {
    let read = || {
        let [scheme, data] = Element::parse(encoded)?.fields()?;
        let [derivation, encryption] = parameters(scheme, PBES2)?.fields()?;
        let [cipher, iv] = encryption.fields()?;
        let oid = cipher.oid()?;
        let cipher = CIPHERS.iter().find(|cipher| cipher.oid == oid)?;
        let key = derive(parameters(derivation, PBKDF2)?, passphrase, cipher.key_len)?;
        Some(Sealed { cipher, key, iv: iv.content().into(), data: data.content() })
    };
    open(read(), passphrase)
}

/// The parameters of an algorithm, if it is the one with this identifier.
fn parameters<'a>(algorithm: Element<'a>, oid: &str) -> Option<Element<'a>> {
    let [name, parameters] = algorithm.fields()?;
    (name.oid()? == oid).then_some(parameters)
}

fn derive(parameters: Element, passphrase: &[u8], len: usize) -> Option<Vec<u8>> {
    let [salt, iterations, ref optional @ ..] = parameters.items()?[..] else { return None };
    let iterations = NonZeroU32::new(iterations.decode().filter(|&it| it <= MAX_ITERATIONS)?)?;
    let hash = optional.iter().find_map(|field| field.items()?.first()?.oid());
    let hash = match hash.as_deref() {
        None | Some("1.2.840.113549.2.7") => pbkdf2::PBKDF2_HMAC_SHA1,
        Some("1.2.840.113549.2.9") => pbkdf2::PBKDF2_HMAC_SHA256,
        Some("1.2.840.113549.2.10") => pbkdf2::PBKDF2_HMAC_SHA384,
        Some("1.2.840.113549.2.11") => pbkdf2::PBKDF2_HMAC_SHA512,
        Some(_) => return None,
    };
    let mut key = vec![0; len];
    pbkdf2::derive(hash, iterations, salt.content(), passphrase, &mut key);
    Some(key)
}

/// A section whose `DEK-Info` header gives a cipher and, in hex, its IV. The key is a chain of MD5
/// digests, salted with the start of the IV.
pub fn open_traditional(scheme: &str, data: &[u8], passphrase: &[u8]) -> Result<Vec<u8>, Failure> {
    let read = || {
        let (name, hex) = scheme.split_once(',')?;
        let cipher = CIPHERS.iter().find(|cipher| cipher.name == name)?;
        let byte = |at| u8::from_str_radix(hex.get(at..at + 2)?, 16).ok();
        let iv: Vec<u8> = (0..hex.len()).step_by(2).map(byte).collect::<Option<_>>()?;
        let salted = [passphrase, iv.get(..8)?].concat();
        let first = Md5::digest(&salted);
        let second = Md5::new().chain_update(first).chain_update(&salted).finalize();
        let key = first.into_iter().chain(second).take(cipher.key_len).collect();
        Some(Sealed { cipher, key, iv, data })
    };
    open(read(), passphrase)
}
