//! Decodes a value in any of the forms that servers have written.
//!
//! Values grow with the elements that really come, never with a count that the input claims.

use super::compact::{Cells, Intset, Listpack, Ziplist, Zipmap};
use super::error::{Fault, ModuleId};
use super::format::{NO_EXPIRY, Version, tag};
use super::strings::Strings;
use super::{Input, Result, Source, array, stream};
use crate::clock::Timestamp;
use crate::pages::Expiry;
use crate::value::list::End;
use crate::value::{Array, Draft, Limits, List, Object, Str, hash, set, sorted_set};

/// A list takes its elements in groups of up to this many, or this many bytes.
const GROUP_ELEMENTS: usize = 4096;
const GROUP_BYTES: usize = 64 * 1024;

/// What a node of a list holds: one long element, or a listpack.
const PLAIN_NODE: u64 = 1;
const PACKED_NODE: u64 = 2;

const DUPLICATE: Fault = Fault::Malformed("a collection has the same member or field twice");
const BAD_FIELD_EXPIRY: Fault = Fault::Malformed("a field's expiry is out of range");

/// `None` is a collection with no elements.
type Decoded = Result<Option<Object>, Fault>;

pub struct Decoder {
    source: Source,
    pub version: Version,
    limits: Limits,
    /// For the strings that cannot be borrowed from the input.
    buffers: [Vec<u8>; 2],
    group: Strings,
}

impl Decoder {
    pub fn new(source: Source, version: Version, limits: &Limits) -> Self {
        let buffers = [Vec::new(), Vec::new()];
        Self { source, version, limits: *limits, buffers, group: Strings::default() }
    }

    #[inline]
    pub fn value(&mut self, input: &mut Input, tag: u8, key: &[u8], expiry: Expiry) -> Decoded {
        if tag == tag::STRING {
            return Ok(Some(Str::object(key, input.string(&mut self.buffers[0])?, expiry)));
        }
        self.collection(input, tag, key, expiry)
    }

    fn collection(&mut self, input: &mut Input, tag: u8, key: &[u8], expiry: Expiry) -> Decoded {
        let Self { source, version, limits, buffers, group } = self;
        let [buffer, _] = buffers;
        let mut object = match tag {
            tag::LIST | tag::LIST_ZIPLIST | tag::LIST_ZIPLISTS | tag::LIST_LISTPACKS => {
                let mut draft = Draft::new(List, key, limits);
                group.clear();
                list(input, tag, buffer, |element| {
                    group.push(element);
                    if group.len() >= GROUP_ELEMENTS || group.size() >= GROUP_BYTES {
                        draft.edit().extend(End::Back, group.iter());
                        group.clear();
                    }
                })?;
                draft.edit().extend(End::Back, group.iter());
                draft.finish()
            }
            tag::SET | tag::SET_INTSET | tag::SET_LISTPACK => {
                let mut builder = set::Builder::new(limits);
                set(input, tag, buffer, |member| builder.push(member))?;
                builder.finish(key, expiry).or(Err(DUPLICATE))?
            }
            tag::SORTED_SET
            | tag::SORTED_SET_TEXT
            | tag::SORTED_SET_ZIPLIST
            | tag::SORTED_SET_LISTPACK => {
                sorted_set(input, tag, buffer)?.finish(key, limits).or(Err(DUPLICATE))?
            }
            tag::HASH
            | tag::HASH_ZIPMAP
            | tag::HASH_ZIPLIST
            | tag::HASH_LISTPACK
            | tag::HASH_EXPIRING_PRERELEASE..=tag::HASH_EXPIRING_LISTPACK => {
                let mut builder = hash::Builder::new(limits);
                hash(input, tag, *version, buffers, &mut builder)?;
                builder.finish(key, expiry).or(Err(DUPLICATE))?
            }
            tag::STREAM
            | tag::STREAM_COUNTERS
            | tag::STREAM_ACTIVE_TIME
            | tag::STREAM_IDEMPOTENT
            | tag::STREAM_RELEASED => {
                Some(stream::read(input, tag, *source, buffer, limits)?.finish(key))
            }
            tag::ARRAY => Array::object(key, array::read(input, buffer)?),
            tag::MODULE | tag::MODULE_PRERELEASE => {
                return Err(Fault::Module(ModuleId(input.number()?)));
            }
            _ => return Err(Fault::UnknownType(tag)),
        };
        if let Some(object) = &mut object {
            object.set_expiry(expiry);
        }
        Ok(object)
    }
}

fn list(input: &mut Input, tag: u8, buffer: &mut Vec<u8>, mut push: impl FnMut(&[u8])) -> Result {
    let nodes = if tag == tag::LIST_ZIPLIST { 1 } else { input.count()? };
    for _ in 0..nodes {
        match tag {
            tag::LIST => push(input.string(buffer)?),
            tag::LIST_LISTPACKS => match input.number()? {
                PLAIN_NODE => push(input.string(buffer)?),
                PACKED_NODE => elements(Listpack::new(input.string(buffer)?)?, &mut push)?,
                _ => return Err(Fault::Malformed("a list has a node of an unknown kind")),
            },
            _ => elements(Ziplist::new(input.string(buffer)?)?, &mut push)?,
        }
    }
    Ok(())
}

fn set(input: &mut Input, tag: u8, buffer: &mut Vec<u8>, mut push: impl FnMut(&[u8])) -> Result {
    match tag {
        tag::SET_INTSET => elements(Intset::new(input.string(buffer)?)?, push),
        tag::SET_LISTPACK => elements(Listpack::new(input.string(buffer)?)?, push),
        _ => (0..input.count()?).try_for_each(|_| input.string(buffer).map(&mut push)),
    }
}

#[inline]
fn elements<'a>(mut cells: impl Cells<'a>, mut push: impl FnMut(&[u8])) -> Result {
    let mut digits = itoa::Buffer::new();
    while let Some(cell) = cells.next()? {
        push(cell.text(&mut digits));
    }
    Ok(())
}

fn sorted_set(input: &mut Input, tag: u8, buffer: &mut Vec<u8>) -> Result<sorted_set::Builder> {
    let score = match tag {
        tag::SORTED_SET_ZIPLIST => return scored(Ziplist::new(input.string(buffer)?)?),
        tag::SORTED_SET_LISTPACK => return scored(Listpack::new(input.string(buffer)?)?),
        tag::SORTED_SET_TEXT => Input::text_score,
        _ => Input::binary_score,
    };
    let mut builder = sorted_set::Builder::default();
    for _ in 0..input.count()? {
        builder.push(input.string(buffer)?, score(input)?);
    }
    Ok(builder)
}

fn scored<'a>(mut cells: impl Cells<'a>) -> Result<sorted_set::Builder> {
    let (mut builder, mut digits) = (sorted_set::Builder::default(), itoa::Buffer::new());
    while let Some(member) = cells.next()? {
        builder.push(member.text(&mut digits), cells.required()?.score()?);
    }
    Ok(builder)
}

fn hash(
    input: &mut Input,
    tag: u8,
    version: Version,
    [name, value]: &mut [Vec<u8>; 2],
    builder: &mut hash::Builder,
) -> Result {
    match tag {
        tag::HASH => (0..input.count()?).try_for_each(|_| {
            builder.push(input.string(name)?, input.string(value)?, None);
            Ok(())
        }),
        tag::HASH_ZIPMAP => fields(Zipmap::new(input.string(name)?)?, false, builder),
        tag::HASH_ZIPLIST => fields(Ziplist::new(input.string(name)?)?, false, builder),
        tag::HASH_LISTPACK => fields(Listpack::new(input.string(name)?)?, false, builder),
        tag::HASH_EXPIRING_VALKEY if version.is_valkey() => {
            (0..input.count()?).try_for_each(|_| {
                let (name, value) = (input.string(name)?, input.string(value)?);
                builder.push(name, value, field_expiry(input.millis()?, NO_EXPIRY)?);
                Ok(())
            })
        }
        _ if version.is_valkey() => Err(Fault::UnknownType(tag)),
        tag::HASH_EXPIRING | tag::HASH_EXPIRING_PRERELEASE => {
            // Times count from 1 at the earliest. The pre-release form's are absolute.
            let earliest = if tag == tag::HASH_EXPIRING { input.millis()? } else { 1 };
            (0..input.count()?).try_for_each(|_| {
                let after_earliest = input.number()?.checked_sub(1);
                let expiry = after_earliest.map(|millis| {
                    let time = earliest.checked_add_unsigned(millis).filter(|&time| time >= 0);
                    time.map(Timestamp).ok_or(BAD_FIELD_EXPIRY)
                });
                builder.push(input.string(name)?, input.string(value)?, expiry.transpose()?);
                Ok(())
            })
        }
        _ => {
            if tag != tag::HASH_EXPIRING_LISTPACK_PRERELEASE {
                let _earliest = input.millis()?;
            }
            fields(Listpack::new(input.string(name)?)?, true, builder)
        }
    }
}

#[inline]
fn fields<'a>(mut cells: impl Cells<'a>, expiring: bool, builder: &mut hash::Builder) -> Result {
    let [mut name_digits, mut value_digits] = [itoa::Buffer::new(); 2];
    while let Some(name) = cells.next()? {
        let value = cells.required()?;
        let millis = if expiring { cells.required()?.integer()? } else { 0 };
        let expiry = field_expiry(millis, 0)?;
        builder.push(name.text(&mut name_digits), value.text(&mut value_digits), expiry);
    }
    Ok(())
}

#[inline]
fn field_expiry(millis: i64, none: i64) -> Result<Expiry> {
    match millis {
        _ if millis == none => Ok(None),
        0.. => Ok(Some(Timestamp(millis))),
        _ => Err(BAD_FIELD_EXPIRY),
    }
}

/// The release candidates of Redis 7.0 kept a library's name and engine beside its source.
pub fn prerelease_library(input: &mut Input) -> Result<Vec<u8>> {
    let (name, engine) = (input.owned_string()?, input.owned_string()?);
    if input.number()? != 0 {
        let _description = input.owned_string()?;
    }
    let source = input.owned_string()?;
    Ok([b"#!".as_slice(), &engine, b" name=", &name, b"\n", &source].concat())
}
