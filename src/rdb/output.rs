//! Writes lengths, numbers and strings, and ends them with their checksum.
//!
//! Encoders cannot fail: the sink's first error is kept for `check`, and what follows is dropped.

use std::io::{self, Write};

use crc_fast::Digest;

use super::format::{self, prefix};
use super::lzf::Compressor;
use crate::resp::number::{Digits, parse_integer};

/// A sink gets pieces of about this size, which stay in the cache from encoding to writing.
const PIECE_BYTES: usize = 256 * 1024;
/// No shorter string is compressed, as in Redis.
const MIN_COMPRESSED_BYTES: usize = 21;
/// The longest text of a 32-bit integer.
const MAX_INTEGER_BYTES: usize = 11;

pub struct Output<'a> {
    buffer: Vec<u8>,
    /// Without one, everything stays in the buffer.
    sink: Option<&'a mut dyn Write>,
    error: Option<io::Error>,
    /// Of all that has left the buffer.
    checksum: Digest,
    compressor: Option<Compressor>,
    compressed: Vec<u8>,
}

impl<'a> Output<'a> {
    pub fn in_memory(compress: bool) -> Self {
        let buffer = Vec::with_capacity(128);
        let checksum = Digest::new(format::CHECKSUM);
        let compressor = compress.then(Compressor::take);
        Self { buffer, sink: None, error: None, checksum, compressor, compressed: Vec::new() }
    }

    pub fn to(sink: &'a mut dyn Write, compress: bool) -> Self {
        Self { sink: Some(sink), ..Self::in_memory(compress) }
    }

    pub fn byte(&mut self, byte: u8) {
        self.buffer.push(byte);
    }

    #[inline]
    pub fn bytes(&mut self, bytes: &[u8]) {
        if self.buffer.len() + bytes.len() > PIECE_BYTES && self.sink.is_some() {
            self.bytes_in_pieces(bytes);
        } else {
            self.buffer.extend_from_slice(bytes);
        }
    }

    #[cold]
    fn bytes_in_pieces(&mut self, mut bytes: &[u8]) {
        while let Some(piece) = bytes.split_off(..PIECE_BYTES.saturating_sub(self.buffer.len())) {
            self.buffer.extend_from_slice(piece);
            self.flush();
        }
        self.buffer.extend_from_slice(bytes);
    }

    fn flush(&mut self) {
        let Some(sink) = &mut self.sink else { return };
        if self.error.is_none() {
            self.checksum.update(&self.buffer);
            self.error = sink.write_all(&self.buffer).err();
        }
        self.buffer.clear();
    }

    pub fn millis(&mut self, millis: i64) {
        self.bytes(&millis.to_le_bytes());
    }

    /// Any unsigned number in the encoding of lengths.
    #[inline]
    pub fn number(&mut self, number: u64) {
        match number {
            ..0x40 => self.byte(number as u8),
            0x40..0x4000 => self.prefixed(prefix::LENGTH_14 | (number >> 8) as u8, [number as u8]),
            0x4000..=0xffff_ffff => self.prefixed(prefix::LENGTH_32, (number as u32).to_be_bytes()),
            _ => self.prefixed(prefix::LENGTH_64, number.to_be_bytes()),
        }
    }

    pub fn count(&mut self, count: usize) {
        self.number(count as u64);
    }

    fn prefixed<const N: usize>(&mut self, prefix: u8, bytes: [u8; N]) {
        self.byte(prefix);
        self.bytes(&bytes);
    }

    #[inline]
    pub fn string(&mut self, string: &[u8]) {
        let is_written = match string.len() {
            ..=MAX_INTEGER_BYTES => self.try_as_integer(string),
            MIN_COMPRESSED_BYTES.. => self.try_compressed(string),
            _ => false,
        };
        if !is_written {
            self.count(string.len());
            self.bytes(string);
        }
    }

    fn try_as_integer(&mut self, string: &[u8]) -> bool {
        let Some(Ok(integer)) = parse_integer(string).map(i32::try_from) else { return false };
        match (i8::try_from(integer), i16::try_from(integer)) {
            (Ok(small), _) => self.prefixed(prefix::INTEGER_8, small.to_le_bytes()),
            (_, Ok(medium)) => self.prefixed(prefix::INTEGER_16, medium.to_le_bytes()),
            _ => self.prefixed(prefix::INTEGER_32, integer.to_le_bytes()),
        }
        true
    }

    fn try_compressed(&mut self, string: &[u8]) -> bool {
        let Some(compressor) = &mut self.compressor else { return false };
        if !compressor.compress(string, &mut self.compressed) {
            return false;
        }
        let compressed = std::mem::take(&mut self.compressed);
        self.byte(prefix::COMPRESSED);
        self.count(compressed.len());
        self.count(string.len());
        self.bytes(&compressed);
        if compressed.len() <= PIECE_BYTES {
            self.compressed = compressed;
        }
        true
    }

    pub fn text_score(&mut self, score: f64) {
        match score {
            f64::INFINITY => self.byte(prefix::INFINITY),
            f64::NEG_INFINITY => self.byte(prefix::NEGATIVE_INFINITY),
            _ => {
                let digits = Digits::double(score);
                self.byte(digits.len() as u8);
                self.bytes(&digits);
            }
        }
    }

    /// Fails from the moment that the sink has.
    pub fn check(&mut self) -> io::Result<()> {
        let Some(error) = &mut self.error else { return Ok(()) };
        Err(std::mem::replace(error, error.kind().into()))
    }

    /// Appends the checksum, and returns what has not gone to a sink.
    pub fn seal(&mut self) -> Vec<u8> {
        let mut checksum = self.checksum;
        checksum.update(&self.buffer);
        self.buffer.extend(checksum.finalize().to_le_bytes());
        self.flush();
        if let Some(compressor) = self.compressor.take() {
            compressor.put_back();
        }
        std::mem::take(&mut self.buffer)
    }
}
