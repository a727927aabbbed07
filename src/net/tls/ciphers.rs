//! The versions of TLS and the cipher suites that the settings allow, read as OpenSSL reads them.
//!
//! rustls has only suites with forward secrecy and authenticated encryption, so a list can narrow
//! and order those, and the other suites that it names are passed over.

use rustls::crypto::CryptoProvider;
use rustls::crypto::ring::{self, cipher_suite::*};
use rustls::version::{TLS12, TLS13};
use rustls::{SupportedCipherSuite, SupportedProtocolVersion};

use super::pem::Fault;
use crate::config::Config;

#[expect(deprecated, reason = "its successor adds post-quantum key exchange, and a long C build")]
pub fn provider() -> CryptoProvider {
    ring::default_provider()
}

#[derive(Clone, Copy, PartialEq)]
struct Suite {
    suite: SupportedCipherSuite,
    name: &'static str,
    /// The words of a cipher list that stand for its authentication, and for its encryption.
    classes: [&'static [&'static str]; 2],
}

const EVERY_SUITE: &[&str] =
    &["ALL", "DEFAULT", "HIGH", "TLSv1.2", "ECDH", "ECDHE", "EECDH", "kECDHE", "kEECDH"];
const ECDSA: &[&str] = &["ECDSA", "aECDSA"];
const RSA: &[&str] = &["aRSA"];
const AES128: &[&str] = &["AES", "AESGCM", "AES128", "FIPS"];
const AES256: &[&str] = &["AES", "AESGCM", "AES256", "FIPS"];
const CHACHA20: &[&str] = &["CHACHA20"];

/// Those of TLS 1.2, in OpenSSL's order.
#[rustfmt::skip]
fn older_suites() -> [Suite; 6] {
    [
        (TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384, "ECDHE-ECDSA-AES256-GCM-SHA384", [ECDSA, AES256]),
        (TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384, "ECDHE-RSA-AES256-GCM-SHA384", [RSA, AES256]),
        (TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256, "ECDHE-ECDSA-CHACHA20-POLY1305", [ECDSA, CHACHA20]),
        (TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256, "ECDHE-RSA-CHACHA20-POLY1305", [RSA, CHACHA20]),
        (TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, "ECDHE-ECDSA-AES128-GCM-SHA256", [ECDSA, AES128]),
        (TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256, "ECDHE-RSA-AES128-GCM-SHA256", [RSA, AES128]),
    ]
    .map(|(suite, name, classes)| Suite { suite, name, classes })
}

impl Suite {
    /// A pattern is words joined by `+`, all of which must apply. A name may be the standard one.
    fn matches(&self, pattern: &str) -> bool {
        pattern.split('+').all(|word| {
            [Some(self.name), self.suite.suite().as_str()].contains(&Some(word))
                || self.classes.iter().chain([&EVERY_SUITE]).any(|words| words.contains(&word))
        })
    }
}

/// `tls-ciphers`. Each item adds suites, or with `+` moves them to the end, with `-` removes them,
/// and with `!` removes them for good.
fn choose_older(list: &str) -> Vec<Suite> {
    let (mut allowed, mut chosen) = (older_suites().to_vec(), Vec::<Suite>::new());
    for item in if list.is_empty() { "ALL" } else { list }.split([':', ',', ';', ' ']) {
        match item.split_at_checked(1) {
            Some(("!", pattern)) => {
                allowed.retain(|suite| !suite.matches(pattern));
                chosen.retain(|suite| !suite.matches(pattern));
            }
            Some(("-", pattern)) => chosen.retain(|suite| !suite.matches(pattern)),
            Some(("+", pattern)) => chosen.sort_by_key(|suite| suite.matches(pattern)),
            Some(("@", "STRENGTH")) => chosen.sort_by_key(|suite| suite.matches("AES128")),
            Some(("@", "SECLEVEL=4" | "SECLEVEL=5")) => {
                allowed.retain(|suite| !suite.matches("AES128"));
                chosen.retain(|suite| !suite.matches("AES128"));
            }
            _ => {
                let pattern = item.split('@').next().unwrap_or(item);
                let is_new = |suite: &&Suite| suite.matches(pattern) && !chosen.contains(suite);
                chosen.extend(Vec::from_iter(allowed.iter().filter(is_new).copied()));
            }
        }
    }
    chosen
}

/// `tls-ciphersuites`, which only lists names.
fn choose_newer(list: &str) -> Vec<SupportedCipherSuite> {
    let known = [
        ("TLS_AES_256_GCM_SHA384", TLS13_AES_256_GCM_SHA384),
        ("TLS_CHACHA20_POLY1305_SHA256", TLS13_CHACHA20_POLY1305_SHA256),
        ("TLS_AES_128_GCM_SHA256", TLS13_AES_128_GCM_SHA256),
    ];
    let named = |name: &str| known.iter().find(|it| it.0 == name.trim()).map(|it| it.1);
    match list {
        "" => known.map(|it| it.1).into(),
        _ => list.split(':').filter_map(named).collect(),
    }
}

pub struct Offer {
    pub provider: CryptoProvider,
    pub versions: Vec<&'static SupportedProtocolVersion>,
}

/// A list that names no suite of ours is passed over, since clients have connected under it before.
pub fn offer(config: &Config) -> Result<Offer, Fault> {
    type Choose = fn(&str) -> Vec<SupportedCipherSuite>;
    let older: Choose = |list| choose_older(list).iter().map(|it| it.suite).collect();
    let wanted = config.tls_protocols.split_whitespace();
    let is_wanted = |name: &str| {
        config.tls_protocols.is_empty() || wanted.clone().any(|it| it.eq_ignore_ascii_case(name))
    };
    let mut offer = Offer { provider: provider(), versions: Vec::new() };
    offer.provider.cipher_suites.clear();
    for (name, version, directive, list, choose) in [
        ("TLSv1.3", &TLS13, "tls-ciphersuites", &config.tls_ciphersuites, choose_newer as Choose),
        ("TLSv1.2", &TLS12, "tls-ciphers", &config.tls_ciphers, older),
    ] {
        if !is_wanted(name) {
            continue;
        }
        let mut suites = choose(&String::from_utf8_lossy(list));
        if suites.is_empty() {
            log::warn!(
                "{directive} names no cipher suite of this server, so {name} uses all that it has"
            );
            suites = choose("");
        }
        offer.versions.push(version);
        offer.provider.cipher_suites.extend(suites);
    }
    if offer.versions.is_empty() {
        return Err("tls-protocols must include TLSv1.2 or TLSv1.3".into());
    }
    Ok(offer)
}
