//! Decodes a file's records, one at a time. One that fails leaves no trace, so it can be tried
//! again with more bytes.

use super::decode::{self, Decoder};
use super::error::{Fault, FileError, ModuleId};
use super::format::{self, NO_EXPIRY, Version, opcode};
use super::{Input, Result, Source};
use crate::clock::Timestamp;
use crate::value::{Limits, Object};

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
    /// The expiry of the next key.
    expiry: Option<Timestamp>,
}

impl Records {
    pub fn new(version: Version, limits: &Limits) -> Self {
        Self { decoder: Decoder::new(Source::File, version, limits), key: Vec::new(), expiry: None }
    }

    /// `start` is where the record begins in its file.
    #[inline]
    pub fn next(&mut self, input: &mut Input, start: usize) -> Result<Record, FileError> {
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
        let object = self.decoder.value(input, tag, key, self.expiry);
        let object = object.map_err(|fault| FileError::new(start, Some(key), fault))?;
        self.expiry = None;
        // Old servers could leave an empty collection, which is no key.
        Ok(object.map_or(Record::Other, |object| Record::Item(Item::Key(object))))
    }

    fn other(&mut self, input: &mut Input, opcode: u8) -> Result<Record> {
        Ok(Record::Item(match opcode {
            opcode::AUX => Item::Aux(input.owned_string()?, input.owned_string()?),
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
                self.expiry = Some(input.millis()?).filter(|&at| at != NO_EXPIRY).map(Timestamp);
            }
            opcode::EXPIRY_SECONDS => {
                self.expiry = Some(Timestamp(1000 * i64::from(i32::from_le_bytes(input.array()?))));
            }
            // Hints for eviction and for a cluster, which are not data.
            opcode::IDLE_TIME => _ = input.number()?,
            opcode::FREQUENCY => _ = input.byte()?,
            opcode::SLOT_SIZES => _ = (input.number()?, input.number()?, input.number()?),
            opcode::SLOT_IMPORT if self.decoder.version.is_valkey() => {
                let _job = input.string(&mut self.key)?;
                for _ in 0..input.count()? {
                    let _slots = input.number()?..=input.number()?;
                }
            }
            opcode::MODULE_AUX => return Err(Fault::Module(ModuleId(input.number()?))),
            _ => return Err(Fault::UnknownOpcode(opcode)),
        }
        Ok(())
    }
}
