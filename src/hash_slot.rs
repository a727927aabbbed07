//! The slot of Redis Cluster that a key belongs to.

use crc_fast::CrcAlgorithm;

pub const SLOTS: usize = 16384;

/// Only a hash tag counts, if the key has one: what lies between its first `{` and the next `}`.
pub fn of(key: &[u8]) -> usize {
    let after_brace = memchr::memchr(b'{', key).map(|at| &key[at + 1..]);
    let tag = after_brace.and_then(|rest| Some(&rest[..memchr::memchr(b'}', rest)?]));
    let hashed = tag.filter(|tag| !tag.is_empty()).unwrap_or(key);
    crc_fast::checksum(CrcAlgorithm::Crc16Xmodem, hashed) as usize % SLOTS
}
