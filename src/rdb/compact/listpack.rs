//! The listpack, which holds small collections since Redis 7, and the nodes of every stream.
//!
//! ```text
//! size (u32) | count (u16) | cell, its size for reading backwards | ... | 255
//! ```

use super::{Cell, Cells, END, Tally, signed, sized};
use crate::rdb::{Fault, Input, Result, ensure};
use crate::resp::number::parse_integer;

const HEADER_BYTES: usize = 6;

// The first byte of a cell. Below these it is an integer itself.
const STRING_6: u8 = 0x80;
const INTEGER_13: u8 = 0xc0;
const STRING_12: u8 = 0xe0;
const STRING_32: u8 = 0xf0;
/// It and the next three stand before integers of `INTEGER_WIDTHS` bytes.
const INTEGER_16: u8 = 0xf1;
const INTEGER_64: u8 = 0xf4;
const INTEGER_WIDTHS: [usize; 4] = [2, 3, 4, 8];

pub struct Listpack<'a> {
    input: Input<'a>,
    tally: Tally,
}

impl<'a> Listpack<'a> {
    pub fn new(bytes: &'a [u8]) -> Result<Self> {
        let mut input = sized(bytes)?;
        let count = u16::from_le_bytes(input.array()?);
        Ok(Self { input, tally: Tally::new(count.into(), u16::MAX.into()) })
    }
}

impl<'a> Cells<'a> for Listpack<'a> {
    #[inline(always)]
    fn next(&mut self) -> Result<Option<Cell<'a>>> {
        let input = &mut self.input;
        let before = input.rest().len();
        let cell = match input.byte()? {
            small @ ..STRING_6 => Cell::Integer(small.into()),
            first @ STRING_6..INTEGER_13 => Cell::Bytes(input.bytes((first - STRING_6).into())?),
            high @ INTEGER_13..STRING_12 => {
                Cell::Integer((i16::from_be_bytes([high, input.byte()?]) << 3 >> 3).into())
            }
            high @ STRING_12..STRING_32 => {
                let len = u16::from_be_bytes([high - STRING_12, input.byte()?]);
                Cell::Bytes(input.bytes(len.into())?)
            }
            STRING_32 => {
                let len = u32::from_le_bytes(input.array()?);
                Cell::Bytes(input.bytes(len as usize)?)
            }
            first @ INTEGER_16..=INTEGER_64 => {
                signed(input.bytes(INTEGER_WIDTHS[usize::from(first - INTEGER_16)])?)
            }
            END => return self.tally.end(*input),
            _ => return Err(Fault::Malformed("a listpack's element has an unknown encoding")),
        };
        let size = before - input.rest().len();
        // Seven bits to a byte, highest first. Redis writes some sizes with a leading zero.
        let mut stated = usize::from(input.byte()?);
        while stated < size {
            stated = stated << 7 | usize::from(input.byte()? & 0x7f);
        }
        ensure(stated == size, "a listpack's element misstates its size")?;
        self.tally.seen += 1;
        Ok(Some(cell))
    }
}

/// How a cell of exactly 2^14 - 1, 2^21 - 1 or 2^28 - 1 bytes states its size. A server that gets
/// the other form loads it, and crashes when it reads the cell. No form suits all.
#[derive(Clone, Copy, PartialEq)]
pub enum CellSizes {
    /// Redis up to 8.6 expects a leading zero.
    Padded,
    /// Redis 8.8 and Valkey 9.1 expect none.
    Shortest,
}

#[cold]
fn warn_of_padding(len: usize) {
    static WARNED: std::sync::Once = std::sync::Once::new();
    WARNED.call_once(|| {
        log::warn!(
            "A stream's value of {len} bytes is encoded for Redis up to 8.6. If Redis 8.8 or Valkey \
             is to read it, set rdb-field-expiry-format to redis-8.8 or valkey"
        );
    });
}

/// Makes one listpack after another in the same memory.
pub struct ListpackWriter {
    sizes: CellSizes,
    bytes: Vec<u8>,
    count: usize,
}

impl ListpackWriter {
    pub fn new(sizes: CellSizes) -> Self {
        Self { sizes, bytes: Vec::new(), count: 0 }
    }

    pub fn begin(&mut self) {
        self.bytes.clear();
        self.bytes.resize(HEADER_BYTES, 0);
        self.count = 0;
    }

    pub fn integer(&mut self, integer: i64) {
        let [low, high, ..] = integer.to_le_bytes();
        match integer {
            0..128 => self.cell(&[low], &[]),
            -4096..4096 => self.cell(&[INTEGER_13 | high & 0x1f, low], &[]),
            _ => {
                let is_narrow = |&&width: &&usize| !matches!(integer >> (8 * width - 1), 0 | -1);
                let index = INTEGER_WIDTHS.iter().take_while(is_narrow).count();
                let bytes = &integer.to_le_bytes()[..INTEGER_WIDTHS[index]];
                self.cell(&[INTEGER_16 + index as u8], bytes);
            }
        }
    }

    pub fn string(&mut self, string: &[u8]) {
        if let Some(integer) = parse_integer(string) {
            return self.integer(integer);
        }
        let [low, high, higher, highest] = (string.len() as u32).to_le_bytes();
        match string.len() {
            ..64 => self.cell(&[STRING_6 | low], string),
            64..4096 => self.cell(&[STRING_12 | high, low], string),
            _ => self.cell(&[STRING_32, low, high, higher, highest], string),
        }
    }

    #[inline]
    fn cell(&mut self, head: &[u8], body: &[u8]) {
        self.bytes.extend_from_slice(head);
        self.bytes.extend_from_slice(body);
        let size = head.len() + body.len();
        let mut more = size.ilog2() as usize / 7;
        if self.sizes == CellSizes::Padded && more > 0 && (size + 1).ilog2() as usize / 7 > more {
            warn_of_padding(body.len());
            more += 1;
        }
        self.bytes.push((size >> (7 * more)) as u8);
        self.bytes.extend((0..more).rev().map(|place| (size >> (7 * place)) as u8 | 0x80));
        self.count += 1;
    }

    pub fn finish(&mut self) -> &[u8] {
        self.bytes.push(END);
        let (size, count) = (self.bytes.len() as u32, self.count.try_into().unwrap_or(u16::MAX));
        self.bytes[..4].copy_from_slice(&size.to_le_bytes());
        self.bytes[4..HEADER_BYTES].copy_from_slice(&count.to_le_bytes());
        &self.bytes
    }
}
