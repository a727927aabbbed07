//! Reads a file record by record. Its items can be trusted once the end has been reached.

use crc_fast::Digest;

use super::decode::{self, Decoder};
use super::error::{self, Fault, FileError, ModuleId};
use super::format::{self, CHECKSUM_PROMISE, HEADER_BYTES, NO_EXPIRY, Version, opcode};
use super::input::{Input, Source};
use crate::clock::Timestamp;
use crate::value::{Limits, Object};

/// The checksum follows the reader in steps of this size, over bytes that are still in the cache.
const CHECKSUM_STEP: usize = 64 * 1024;
/// A tag and two empty strings.
const MIN_KEY_BYTES: usize = 3;

/// What a file holds, in its order.
pub enum Item {
    /// The keys that follow belong to this database.
    Database(u32),
    /// How many keys it claims to have. Never more than the rest of the file could hold.
    ExpectedKeys(usize),
    /// With its expiry, which may have passed.
    Key(Object),
    Library(Vec<u8>),
    Note(Vec<u8>, Vec<u8>),
}

/// Reads a file from the start of some bytes, checksumming them as it goes.
pub struct FileReader<'a> {
    bytes: &'a [u8],
    input: Input<'a>,
    decoder: Decoder,
    key: Vec<u8>,
    /// The expiry of the next key.
    expiry: Option<Timestamp>,
    /// How many more keys the file may announce.
    unannounced: usize,
    checksum: Digest,
    checksummed: usize,
    promises_checksum: bool,
    has_ended: bool,
}

impl<'a> FileReader<'a> {
    pub fn new(bytes: &'a [u8], limits: &Limits) -> Result<Self, FileError> {
        let (version, body) = header(bytes).map_err(|fault| FileError::new(0, None, fault))?;
        // The promise holds even if the damage is in the promise.
        let promises_checksum = body.get(..CHECKSUM_PROMISE.len()).is_some_and(|start| {
            start.iter().zip(CHECKSUM_PROMISE).filter(|(found, due)| found != due).count() <= 1
        });
        Ok(Self {
            bytes,
            input: Input::new(body.strip_prefix(CHECKSUM_PROMISE).unwrap_or(body)),
            decoder: Decoder::new(Source::File, version, limits),
            key: Vec::new(),
            expiry: None,
            unannounced: body.len() / MIN_KEY_BYTES,
            checksum: format::checksum(),
            checksummed: 0,
            promises_checksum,
            has_ended: false,
        })
    }

    pub fn version(&self) -> Version {
        self.decoder.version
    }

    /// How many bytes have been read. Other bytes may follow a file's end.
    #[inline]
    pub fn offset(&self) -> usize {
        self.bytes.len() - self.input.rest().len()
    }

    /// `None` once the end mark and the checksum have been read and verified.
    #[inline]
    pub fn next_item(&mut self) -> Result<Option<Item>, FileError> {
        while !self.has_ended {
            let start = self.offset();
            let outside_key = |fault| FileError::new(start, None, fault);
            let item = match self.input.byte().map_err(outside_key)? {
                opcode @ opcode::LOWEST.. => self.other_record(opcode).map_err(outside_key)?,
                tag => {
                    // What follows a type that nobody defined need not be a key.
                    let is_known = tag <= format::tag::HASH_EXPIRING_LISTPACK;
                    let unreadable =
                        |fault| outside_key(if is_known { fault } else { Fault::UnknownType(tag) });
                    let key = self.input.string(&mut self.key).map_err(unreadable)?;
                    let object = self.decoder.value(&mut self.input, tag, key, self.expiry.take());
                    // Old servers could leave an empty collection, which is no key.
                    object.map_err(|fault| FileError::new(start, Some(key), fault))?.map(Item::Key)
                }
            };
            if self.offset() - self.checksummed >= CHECKSUM_STEP {
                self.advance_checksum();
            }
            if item.is_some() {
                return Ok(item);
            }
        }
        Ok(None)
    }

    fn other_record(&mut self, opcode: u8) -> Result<Option<Item>, Fault> {
        let input = &mut self.input;
        let item = match opcode {
            opcode::NOTE => Item::Note(input.owned_string()?, input.owned_string()?),
            opcode::LIBRARY => Item::Library(input.owned_string()?),
            opcode::LIBRARY_PRERELEASE => Item::Library(decode::prerelease_library(input)?),
            opcode::DATABASE => Item::Database(
                u32::try_from(input.number()?)
                    .or(Err(Fault::Malformed("a database number is out of range")))?,
            ),
            opcode::TABLE_SIZES => {
                let (claimed, _expiring) = (input.number()?, input.number()?);
                let possible = self.unannounced.min(input.rest().len() / MIN_KEY_BYTES);
                let keys = claimed.min(possible as u64) as usize;
                self.unannounced -= keys;
                Item::ExpectedKeys(keys)
            }
            _ => return self.record_without_item(opcode).map(|()| None),
        };
        Ok(Some(item))
    }

    fn record_without_item(&mut self, opcode: u8) -> Result<(), Fault> {
        let input = &mut self.input;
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
            opcode::MODULE_NOTE => return Err(Fault::Module(ModuleId(input.number()?))),
            opcode::END => self.end()?,
            _ => return Err(Fault::UnknownOpcode(opcode)),
        }
        Ok(())
    }

    fn advance_checksum(&mut self) {
        let offset = self.offset();
        self.checksum.update(&self.bytes[self.checksummed..offset]);
        self.checksummed = offset;
    }

    fn end(&mut self) -> Result<(), Fault> {
        if self.version() >= Version::CHECKSUM || self.promises_checksum {
            self.advance_checksum();
            let stored = u64::from_le_bytes(self.input.array()?);
            let is_unchecked = stored == 0 && !self.promises_checksum;
            if !is_unchecked && stored != self.checksum.finalize() {
                return Err(Fault::Checksum);
            }
        }
        self.has_ended = true;
        Ok(())
    }
}

/// The version, and what follows it.
fn header(bytes: &[u8]) -> Result<(Version, &[u8]), Fault> {
    let magics = [format::REDIS_MAGIC, format::VALKEY_MAGIC];
    let magic = magics.into_iter().find(|magic| bytes.starts_with(magic.as_bytes()));
    let magic = magic.ok_or_else(|| error::other_kind(bytes))?;
    let (header, body) = bytes.split_at_checked(HEADER_BYTES).ok_or(Fault::Truncated)?;
    let version = header[magic.len()..].iter().try_fold(0, |number, digit| {
        digit.is_ascii_digit().then(|| number * 10 + u16::from(digit - b'0'))
    });
    match version.map(Version) {
        Some(version @ Version(1..)) if version.is_valkey() == (magic == format::VALKEY_MAGIC) => {
            Ok((version, body))
        }
        _ => Err(Fault::Malformed("the header has no valid version")),
    }
}
