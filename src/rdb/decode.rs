//! Decodes a value in any of the forms that servers have written.

use super::error::{Fault, ModuleId};
use super::format::{Version, tag};
use super::input::Input;
use crate::clock::Timestamp;
use crate::value::{Limits, Object, Str};

pub struct Decoder {
    pub version: Version,
    limits: Limits,
    buffer: Vec<u8>,
}

impl Decoder {
    pub fn new(version: Version, limits: &Limits) -> Self {
        Self { version, limits: *limits, buffer: Vec::new() }
    }

    /// `None` for a collection with no elements.
    #[inline]
    pub fn value(
        &mut self,
        input: &mut Input,
        tag: u8,
        key: &[u8],
        expiry: Option<Timestamp>,
    ) -> Result<Option<Object>, Fault> {
        match tag {
            tag::STRING => Ok(Some(Str::object(key, input.string(&mut self.buffer)?, expiry))),
            tag::MODULE | tag::MODULE_PRERELEASE => Err(Fault::Module(ModuleId(input.number()?))),
            _ => Err(Fault::UnknownType(tag)),
        }
    }
}

/// The release candidates of Redis 7.0 kept a library's name and engine beside its source.
pub fn prerelease_library(input: &mut Input) -> Result<Vec<u8>, Fault> {
    let (name, engine) = (input.owned_string()?, input.owned_string()?);
    if input.number()? != 0 {
        let _description = input.owned_string()?;
    }
    let source = input.owned_string()?;
    Ok([b"#!".as_slice(), &engine, b" name=", &name, b"\n", &source].concat())
}
