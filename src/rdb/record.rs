//! Decodes a file's records, one at a time. One that fails leaves no trace, so it can be tried
//! again with more bytes.

use super::decode::{self, Decoder};
use super::error::{ClassId, Fault, FileError, ModuleId};
use super::format::{self, NO_EXPIRY, Version, opcode};
use super::modules::{self, Metadata};
use super::{Input, Result, Source, ensure};
use crate::clock::Timestamp;
use crate::keyspace::Usage;
use crate::value::{Limits, Object};

/// How many modules one file may name.
const MAX_MODULES: usize = 1024;
/// The aux field as which an import under way in Valkey is read: `NAME: 0-99 200-200`.
pub const SLOT_IMPORT_FIELD: &str = "slot-import";
const BAD_DATABASE: Fault = Fault::Malformed("a database number is out of range");

/// What a file holds, in its order.
pub enum Item {
    /// The keys that follow belong to this database.
    Database(u32),
    /// How many keys it claims to have. Never more than the rest of the file could hold.
    ExpectedKeys(usize),
    /// With its expiry, which may have passed.
    Key(Object),
    Library(Vec<u8>),
    /// An aux field's name and value.
    Aux(Vec<u8>, Vec<u8>),
    /// These come last, each only once.
    Unused(Unused),
}

/// What a module has stored that is not a key's value, and that a server can do without.
#[derive(Clone, Copy, PartialEq, derive_more::Display)]
pub enum Unused {
    #[display("the state of the module '{_0}'")]
    Aux(ModuleId),
    #[display("optional metadata of the module class '{_0}'")]
    Metadata(ClassId),
}

pub enum Record {
    Item(Item),
    /// How many keys a database claims to have.
    Claim(u64),
    /// It means nothing, or something only to the key that follows.
    Other,
    End,
}

pub struct Records {
    pub decoder: Decoder,
    key: Vec<u8>,
    preamble: Preamble,
    unused: Vec<Unused>,
}

/// What the records before a key have said of it.
#[derive(Default)]
struct Preamble {
    expiry: Option<Timestamp>,
    usage: Usage,
    /// Kept until the key's name is known.
    fault: Option<Fault>,
    /// Whether the key has been read. Its usage stays until the next record, for the caller to see.
    is_spent: bool,
}

impl Records {
    pub fn new(version: Version, limits: &Limits) -> Self {
        Self {
            decoder: Decoder::new(Source::File, version, limits),
            key: Vec::new(),
            preamble: Preamble::default(),
            unused: Vec::new(),
        }
    }

    /// How the key that has just been read had been used, as far as the file says.
    pub fn usage(&self) -> &Usage {
        &self.preamble.usage
    }

    /// `start` is where the record begins in its file.
    #[inline(always)]
    pub fn next(&mut self, input: &mut Input, start: usize) -> Result<Record, FileError> {
        if std::mem::take(&mut self.preamble.is_spent) {
            self.preamble.usage = Usage::default();
        }
        let outside_key = |fault| FileError::new(start, None, fault);
        let tag = match input.byte().map_err(outside_key)? {
            opcode @ opcode::LOWEST.. => return self.other(input, opcode).map_err(outside_key),
            tag => tag,
        };
        // What follows a type that nobody defined need not be a key.
        let is_known = tag <= format::tag::HIGHEST;
        let unreadable =
            |fault| outside_key(if is_known { fault } else { Fault::UnknownType(tag) });
        let key = input.string(&mut self.key).map_err(unreadable)?;
        let object = match self.preamble.fault {
            None => self.decoder.value(input, tag, key, self.preamble.expiry),
            Some(fault) => Err(fault),
        };
        let object = object.map_err(|fault| FileError::new(start, Some(key), fault))?;
        (self.preamble.expiry, self.preamble.is_spent) = (None, true);
        // Old servers could leave an empty collection, which is no key.
        Ok(object.map_or(Record::Other, |object| Record::Item(Item::Key(object))))
    }

    #[inline(never)]
    fn other(&mut self, input: &mut Input, opcode: u8) -> Result<Record> {
        Ok(Record::Item(match opcode {
            opcode::AUX => Item::Aux(input.owned_string()?, input.owned_string()?),
            opcode::SLOT_IMPORT if self.decoder.version.is_valkey() => slot_import(input)?,
            opcode::LIBRARY => Item::Library(input.owned_string()?),
            opcode::LIBRARY_PRERELEASE => Item::Library(decode::prerelease_library(input)?),
            opcode::DATABASE => Item::Database(input.number()?.try_into().or(Err(BAD_DATABASE))?),
            opcode::TABLE_SIZES => {
                let (keys, _expiring) = (input.number()?, input.number()?);
                return Ok(Record::Claim(keys));
            }
            opcode::END => return Ok(Record::End),
            _ => return self.without_item(input, opcode).map(|()| Record::Other),
        }))
    }

    fn without_item(&mut self, input: &mut Input, opcode: u8) -> Result {
        match opcode {
            opcode::EXPIRY_MILLIS => {
                self.preamble.expiry =
                    Some(input.millis()?).filter(|&at| at != NO_EXPIRY).map(Timestamp);
            }
            opcode::EXPIRY_SECONDS => {
                self.preamble.expiry =
                    Some(Timestamp(1000 * i64::from(i32::from_le_bytes(input.array()?))));
            }
            opcode::IDLE_TIME => self.preamble.usage.idle_seconds = Some(input.number()?),
            opcode::FREQUENCY => self.preamble.usage.frequency = Some(input.byte()?),
            // A hint for a cluster, which is not data.
            opcode::SLOT_SIZES => _ = (input.number()?, input.number()?, input.number()?),
            opcode::KEY_METADATA => {
                for metadata @ Metadata(class) in modules::key_metadata(input)? {
                    self.preamble.fault = self.preamble.fault.or(metadata.require_optional().err());
                    self.note(Unused::Metadata(class))?;
                }
            }
            opcode::MODULE_AUX => self.note(Unused::Aux(modules::aux(input)?))?,
            _ => return Err(Fault::UnknownOpcode(opcode)),
        }
        Ok(())
    }

    fn note(&mut self, unused: Unused) -> Result {
        if !self.unused.contains(&unused) {
            self.unused.push(unused);
        }
        ensure(self.unused.len() <= MAX_MODULES, "it names too many modules")
    }

    /// The next of the things that have been stepped over.
    pub fn next_unused(&mut self) -> Option<Unused> {
        self.unused.pop()
    }
}

fn slot_import(input: &mut Input) -> Result<Item> {
    let mut job = input.owned_string()?;
    job.push(b':');
    for _ in 0..input.count()? {
        job.extend(format!(" {}-{}", input.number()?, input.number()?).bytes());
    }
    Ok(Item::Aux(SLOT_IMPORT_FIELD.into(), job))
}
