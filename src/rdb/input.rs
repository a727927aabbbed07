//! Reads lengths, numbers and strings from untrusted bytes, and never past their end.

use super::format::prefix;
use super::{Fault, Result, ensure, lzf};
use crate::resp::number::parse_double;

/// No entry can hold a longer key or element.
const MAX_STRING_BYTES: u64 = u32::MAX as u64;

pub const NAN_SCORE: Fault = Fault::Malformed("a score is not a number");

/// What encoded values came in.
#[derive(Clone, Copy)]
pub enum Source {
    File,
    Payload,
}

#[derive(Clone, Copy)]
pub struct Input<'a> {
    rest: &'a [u8],
}

impl<'a> Input<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { rest: bytes }
    }

    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    pub fn byte(&mut self) -> Result<u8> {
        self.rest.split_off_first().copied().ok_or(Fault::Truncated)
    }

    pub fn bytes(&mut self, len: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..len).ok_or(Fault::Truncated)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (array, rest) = self.rest.split_first_chunk().ok_or(Fault::Truncated)?;
        self.rest = rest;
        Ok(*array)
    }

    /// Steps over `expected`, and says whether it was there.
    pub fn skip(&mut self, expected: &[u8]) -> bool {
        self.rest.strip_prefix(expected).map(|rest| self.rest = rest).is_some()
    }

    /// A time in milliseconds, or a mark for none.
    pub fn millis(&mut self) -> Result<i64> {
        self.array().map(i64::from_le_bytes)
    }

    /// Any unsigned number in the encoding of lengths.
    pub fn number(&mut self) -> Result<u64> {
        let first = self.byte()?;
        self.number_from(first)
    }

    #[inline]
    fn number_from(&mut self, first: u8) -> Result<u64> {
        Ok(match first {
            ..prefix::LENGTH_14 => first.into(),
            prefix::LENGTH_14..prefix::LENGTH_32 => {
                u16::from_be_bytes([first - prefix::LENGTH_14, self.byte()?]).into()
            }
            prefix::LENGTH_32 => u32::from_be_bytes(self.array()?).into(),
            prefix::LENGTH_64 => u64::from_be_bytes(self.array()?),
            _ => return Err(Fault::Malformed("a length has an unknown encoding")),
        })
    }

    /// A number of things that follow, and that take at least a byte each.
    pub fn count(&mut self) -> Result<usize> {
        let count = usize::try_from(self.number()?).ok();
        count.filter(|&count| count <= self.rest.len()).ok_or(Fault::Truncated)
    }

    /// A string, borrowed from the input if it is stored as it is, and else from `buffer`.
    #[inline(always)]
    pub fn string<'b>(&mut self, buffer: &'b mut Vec<u8>) -> Result<&'b [u8]>
    where
        'a: 'b,
    {
        let first = self.byte()?;
        if first < prefix::INTEGER_8 {
            let len = string_len(self.number_from(first)?)?;
            return self.bytes(len);
        }
        self.expand(first, buffer)?;
        Ok(buffer)
    }

    pub fn owned_string(&mut self) -> Result<Vec<u8>> {
        Ok(self.string(&mut Vec::new())?.to_vec())
    }

    fn expand(&mut self, encoding: u8, buffer: &mut Vec<u8>) -> Result {
        let integer = match encoding {
            prefix::INTEGER_8 => i8::from_le_bytes(self.array()?).into(),
            prefix::INTEGER_16 => i16::from_le_bytes(self.array()?).into(),
            prefix::INTEGER_32 => i32::from_le_bytes(self.array()?),
            prefix::COMPRESSED => {
                let (stored, len) = (self.count()?, string_len(self.number()?)?);
                return lzf::decompress(self.bytes(stored)?, len, buffer)
                    .ok_or(Fault::Malformed("a compressed string does not unpack to its length"));
            }
            _ => return Err(Fault::Malformed("a string has an unknown encoding")),
        };
        buffer.clear();
        buffer.extend_from_slice(itoa::Buffer::new().format(integer).as_bytes());
        Ok(())
    }

    pub fn binary_score(&mut self) -> Result<f64> {
        Some(f64::from_le_bytes(self.array()?)).filter(|score| !score.is_nan()).ok_or(NAN_SCORE)
    }

    pub fn text_score(&mut self) -> Result<f64> {
        match self.byte()? {
            prefix::INFINITY => Ok(f64::INFINITY),
            prefix::NEGATIVE_INFINITY => Ok(f64::NEG_INFINITY),
            prefix::NAN => Err(NAN_SCORE),
            len => parse_double(self.bytes(len.into())?).ok_or(NAN_SCORE),
        }
    }
}

fn string_len(claimed: u64) -> Result<usize> {
    ensure(claimed <= MAX_STRING_BYTES, "a string claims to be of 4 GB or more")?;
    Ok(claimed as usize)
}
