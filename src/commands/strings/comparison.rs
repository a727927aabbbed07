//! The conditions on a value that `SET` and `DELEX` take, and the digest that can stand for it.

use xxhash_rust::xxh3::xxh3_64;

use crate::commands::prelude::*;

const DIGEST_LEN: usize = 16;
const BAD_DIGEST: Error = Error::fixed("ERR must be exactly 16 hexadecimal characters");

pub fn digest_of(value: &[u8]) -> String {
    format!("{:0DIGEST_LEN$x}", xxh3_64(value))
}

#[derive(Clone, Copy, PartialEq)]
pub struct Comparison {
    by_digest: bool,
    wants_equal: bool,
}

impl Comparison {
    pub fn named(option: &str) -> Option<Self> {
        let (by_digest, wants_equal) = match option {
            "IFEQ" => (false, true),
            "IFNE" => (false, false),
            "IFDEQ" => (true, true),
            "IFDNE" => (true, false),
            _ => return None,
        };
        Some(Self { by_digest, wants_equal })
    }

    /// A missing value equals nothing. As in Redis, a digest is then not even looked at, and
    /// otherwise only its length is checked.
    pub fn holds(self, value: Option<&[u8]>, operand: &[u8]) -> Outcome<bool> {
        let is_equal = match value {
            None => false,
            Some(value) if !self.by_digest => value == operand,
            Some(_) if operand.len() != DIGEST_LEN => return Err(BAD_DIGEST),
            Some(value) => operand.eq_ignore_ascii_case(digest_of(value).as_bytes()),
        };
        Ok(is_equal == self.wants_equal)
    }
}
