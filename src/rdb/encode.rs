//! Encodes a value of any kind, in the plainest form that a version has for it.

use super::format::{Version, tag};
use super::output::Output;
use crate::config::FieldExpiryFormat;
use crate::value::{Kind, Object, Shape, Str};

/// The oldest version that holds a value whole, and what an older one would lose.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Requirement {
    pub version: Version,
    pub feature: &'static str,
}

pub fn required_version(_: &Object, _: FieldExpiryFormat) -> Requirement {
    Requirement { version: Version::CLASSIC, feature: "its value" }
}

/// Writes the tag, the key if there is one, and the value.
#[inline]
pub fn record(out: &mut Output, key: Option<&[u8]>, object: &Object, _: Version) {
    assert_eq!(object.kind(), Kind::String, "collections have no encoding yet");
    out.byte(tag::STRING);
    if let Some(key) = key {
        out.string(key);
    }
    out.string(Str::view(object));
}
