//! Reads a file record by record. Its items can be trusted once the end has been reached.

use crc_fast::Digest;

use super::error::{self, Fault, FileError};
use super::format::{self, CHECKSUM_PROMISE, HEADER_BYTES, Version};
use super::record::{Item, Record, Records};
use super::{Input, Result, Window};
use crate::keyspace::Usage;
use crate::value::Limits;

/// The checksum follows the reader in steps of this size, over bytes that are still in the cache.
const CHECKSUM_STEP: usize = 64 * 1024;
/// A tag and two empty strings.
const MIN_KEY_BYTES: usize = 3;
/// Enough for the header and the promise of a checksum.
const START_BYTES: usize = HEADER_BYTES + CHECKSUM_PROMISE.len();

/// Reads a file from the start of some bytes, checksumming them as it goes.
pub struct FileReader<W> {
    window: W,
    /// Where the window begins in the file.
    base: usize,
    /// Where the next record begins in the window.
    read: usize,
    records: Records,
    checksum: Digest,
    /// How much of the window is in the checksum.
    checksummed: usize,
    promises_checksum: bool,
    /// How many keys the file has announced.
    announced: usize,
    has_ended: bool,
}

impl<'a> FileReader<&'a [u8]> {
    pub fn new(bytes: &'a [u8], limits: &Limits) -> Result<Self, FileError> {
        Self::through(bytes, limits)
    }
}

impl<W: Window> FileReader<W> {
    pub fn through(mut window: W, limits: &Limits) -> Result<Self, FileError> {
        while window.bytes().len() < START_BYTES && !window.is_last() {
            window.slide(0);
        }
        let (version, body) =
            header(window.bytes()).map_err(|fault| FileError::new(0, None, fault))?;
        // The promise holds even if the damage is in the promise.
        let promises_checksum = body.get(..CHECKSUM_PROMISE.len()).is_some_and(|start| {
            start.iter().zip(CHECKSUM_PROMISE).filter(|(found, due)| found != due).count() <= 1
        });
        Ok(Self {
            base: 0,
            read: if body.starts_with(CHECKSUM_PROMISE) { START_BYTES } else { HEADER_BYTES },
            window,
            records: Records::new(version, limits),
            checksum: Digest::new(format::CHECKSUM),
            checksummed: 0,
            promises_checksum,
            announced: 0,
            has_ended: false,
        })
    }

    pub fn version(&self) -> Version {
        self.records.decoder.version
    }

    /// How many bytes have been read. Other bytes may follow a file's end.
    pub fn offset(&self) -> usize {
        self.base + self.read
    }

    /// `None` once the end mark and the checksum have been read and verified.
    #[inline(always)]
    pub fn next_item(&mut self) -> Result<Option<Item>, FileError> {
        while !self.has_ended {
            match self.step() {
                Ok(None) => {}
                Err(FileError { fault: Fault::Truncated, .. }) if !self.window.is_last() => {
                    self.advance_checksum();
                    self.window.slide(self.read);
                    self.base += std::mem::take(&mut self.read);
                    self.checksummed = 0;
                }
                result => return result,
            }
        }
        Ok(self.records.next_unused().map(Item::Unused))
    }

    /// How the key that has just been read had been used, as far as the file says.
    pub fn usage(&self) -> &Usage {
        self.records.usage()
    }

    /// Moves past one record, unless it fails.
    #[inline(always)]
    fn step(&mut self) -> Result<Option<Item>, FileError> {
        if self.read - self.checksummed >= CHECKSUM_STEP {
            self.advance_checksum();
        }
        let (start, bytes) = (self.offset(), self.window.bytes());
        let outside_key = |fault| FileError::new(start, None, fault);
        let mut input = Input::new(&bytes[self.read..]);
        let record = self.records.next(&mut input, start)?;
        let end = bytes.len() - input.rest().len();
        let item = match record {
            Record::Item(item) => Some(item),
            Record::Claim(keys) => Some(self.announce(keys, end).map_err(outside_key)?),
            Record::Other => None,
            Record::End => return self.finish(end).map(|()| None).map_err(outside_key),
        };
        self.read = end;
        Ok(item)
    }

    /// Believes as much of a claim that ends at `end` as the bytes bear out, and waits for those.
    fn announce(&mut self, claimed: u64, end: usize) -> Result<Item> {
        let len = self.window.bytes().len();
        let unannounced = (self.base + len) / MIN_KEY_BYTES - self.announced;
        let possible = unannounced.min((len - end) / MIN_KEY_BYTES) as u64;
        if claimed > possible && !self.window.is_last() {
            return Err(Fault::Truncated);
        }
        let keys = claimed.min(possible) as usize;
        self.announced += keys;
        Ok(Item::ExpectedKeys(keys))
    }

    fn advance_checksum(&mut self) {
        self.checksum.update(&self.window.bytes()[self.checksummed..self.read]);
        self.checksummed = self.read;
    }

    /// Verifies the checksum that follows the end mark, which ends at `end`.
    fn finish(&mut self, mut end: usize) -> Result {
        if self.version() >= Version::CHECKSUM || self.promises_checksum {
            let (covered, rest) = self.window.bytes().split_at(end);
            let stored = u64::from_le_bytes(Input::new(rest).array()?);
            self.checksum.update(&covered[self.checksummed..]);
            let is_unchecked = stored == 0 && !self.promises_checksum;
            if !is_unchecked && stored != self.checksum.finalize() {
                return Err(Fault::Checksum);
            }
            end += size_of_val(&stored);
        }
        self.read = end;
        self.has_ended = true;
        Ok(())
    }
}

/// The version, and what follows it.
fn header(bytes: &[u8]) -> Result<(Version, &[u8])> {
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
