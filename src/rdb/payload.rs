//! What `DUMP` and `FUNCTION DUMP` give: encoded data, then its version and a checksum.

use super::decode::{self, Decoder};
use super::format::{self, Version, opcode};
use super::modules::{self, Metadata};
use super::{Fault, Input, Options, Output, Source, encode, ensure};
use crate::resp::Error;
use crate::value::{Limits, Object};

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum PayloadError {
    #[error("DUMP payload version or checksum are wrong")]
    Footer,
    #[error("given type is not a function")]
    NotALibrary,
    /// Tools look for Redis's exact words, so only what a user can act on is spelled out.
    #[error("Bad data format{}", if matches!(.0, Fault::Module(_) | Fault::Metadata(_)) { format!(": {}", .0) } else { String::new() })]
    Body(#[from] Fault),
}

impl From<PayloadError> for Error {
    fn from(error: PayloadError) -> Self {
        Self::general(error)
    }
}

/// Whether a payload may have zeros for its checksum, as those in the AOF of Redis 8.8 do.
#[derive(Clone, Copy, PartialEq)]
pub enum Checksum {
    Required,
    Optional,
}

/// A value without its key and expiry, in the oldest version that holds it.
pub fn dump(object: &Object, options: Options) -> Vec<u8> {
    let version = encode::required_version(object, options.field_expiry).version;
    let mut out = Output::in_memory(options.compress);
    encode::record(&mut out, None, object, encode::Target::new(version, options.field_expiry));
    seal(out, version)
}

/// The payload to pass on for an `object` that came in `given`, unless that will do as it is.
/// A server stamps all payloads with its own version, which the others may refuse.
pub fn dump_again(object: &Object, given: &[u8], options: Options) -> Option<Vec<u8>> {
    let needed = encode::required_version(object, options.field_expiry).version;
    let will_do = split(given).is_some_and(|(_, version, sum)| version == needed && sum != 0);
    (!will_do).then(|| dump(object, options))
}

/// The value in `payload`, under `key` and with no expiry.
pub fn restore(
    key: &[u8],
    payload: &[u8],
    limits: &Limits,
    checksum: Checksum,
) -> Result<Object, PayloadError> {
    let (mut input, version) = open(payload, checksum)?;
    if !version.is_valkey() && input.skip(&[opcode::KEY_METADATA]) {
        modules::key_metadata(&mut input)?.into_iter().try_for_each(Metadata::require_optional)?;
    }
    let tag = input.byte()?;
    let object =
        Decoder::new(Source::Payload, version, limits).value(&mut input, tag, key, None)?;
    ensure(input.rest().is_empty(), "other bytes follow the value")?;
    Ok(object.ok_or(Fault::Malformed("a collection is empty"))?)
}

/// The sources of function libraries.
pub fn dump_libraries(libraries: &[Vec<u8>]) -> Vec<u8> {
    let mut out = Output::in_memory(true);
    for source in libraries {
        out.byte(opcode::LIBRARY);
        out.string(source);
    }
    seal(out, Version::REDIS_7)
}

pub fn restore_libraries(payload: &[u8]) -> Result<Vec<Vec<u8>>, PayloadError> {
    let (mut input, _) = open(payload, Checksum::Required)?;
    let mut libraries = Vec::new();
    while let Ok(opcode) = input.byte() {
        libraries.push(match opcode {
            opcode::LIBRARY => input.owned_string()?,
            opcode::LIBRARY_PRERELEASE => decode::prerelease_library(&mut input)?,
            _ => return Err(PayloadError::NotALibrary),
        });
    }
    Ok(libraries)
}

fn seal(mut out: Output, version: Version) -> Vec<u8> {
    out.bytes(&version.0.to_le_bytes());
    out.seal()
}

/// The body, the version and the checksum.
fn split(payload: &[u8]) -> Option<(&[u8], Version, u64)> {
    let (checked, stored) = payload.split_last_chunk()?;
    let (body, version) = checked.split_last_chunk()?;
    Some((body, Version(u16::from_le_bytes(*version)), u64::from_le_bytes(*stored)))
}

fn open(payload: &[u8], checksum: Checksum) -> Result<(Input<'_>, Version), PayloadError> {
    let (body, version, stored) = split(payload).ok_or(PayloadError::Footer)?;
    // Each family's next few versions pass, as they are likely to hold types that we know.
    let is_plausible = matches!(version.0, 1..20 | 80..90);
    let checked = &payload[..payload.len() - size_of_val(&stored)];
    let is_unchecked = stored == 0 && checksum == Checksum::Optional;
    if !is_plausible || !is_unchecked && stored != crc_fast::checksum(format::CHECKSUM, checked) {
        return Err(PayloadError::Footer);
    }
    Ok((Input::new(body), version))
}
