//! The ziplist and the zipmap, which servers before Redis 7 wrote.

use super::{Cell, Cells, END, Tally, signed, sized};
use crate::rdb::{Fault, Input, Result, ensure};

/// In both layouts, a length is one byte below this, or this and then four bytes.
const LONG_LENGTH: u8 = 254;

/// `None` at the end mark.
fn length(input: &mut Input) -> Result<Option<usize>> {
    Ok(match input.byte()? {
        END => None,
        LONG_LENGTH => Some(u32::from_le_bytes(input.array()?) as usize),
        short => Some(short.into()),
    })
}

/// ```text
/// size (u32) | offset of the last (u32) | count (u16) | size of the one before, cell | ... | 255
/// ```
pub struct Ziplist<'a> {
    input: Input<'a>,
    tally: Tally,
    previous_size: usize,
}

impl<'a> Ziplist<'a> {
    pub fn new(bytes: &'a [u8]) -> Result<Self> {
        let mut input = sized(bytes)?;
        let (_last, count) = (input.array::<4>()?, u16::from_le_bytes(input.array()?));
        Ok(Self { input, tally: Tally::new(count.into(), u16::MAX.into()), previous_size: 0 })
    }
}

impl<'a> Cells<'a> for Ziplist<'a> {
    fn next(&mut self) -> Result<Option<Cell<'a>>> {
        let input = &mut self.input;
        let before = input.rest().len();
        let Some(previous_size) = length(input)? else { return self.tally.end(*input) };
        ensure(previous_size == self.previous_size, "a ziplist's elements are not linked")?;
        let mut bytes = |len| input.bytes(len);
        let cell = match bytes(1)?[0] {
            len @ ..0x40 => Cell::Bytes(bytes(len.into())?),
            high @ 0x40..0x80 => {
                let len = u16::from_be_bytes([high & 0x3f, bytes(1)?[0]]);
                Cell::Bytes(bytes(len.into())?)
            }
            0x80..0xc0 => {
                let len = u32::from_be_bytes(input.array()?);
                Cell::Bytes(input.bytes(len as usize)?)
            }
            0xfe => signed(bytes(1)?),
            0xc0 => signed(bytes(2)?),
            0xf0 => signed(bytes(3)?),
            0xd0 => signed(bytes(4)?),
            0xe0 => signed(bytes(8)?),
            small @ 0xf1..=0xfd => Cell::Integer((small - 0xf1).into()),
            _ => return Err(Fault::Malformed("a ziplist's element has an unknown encoding")),
        };
        self.previous_size = before - input.rest().len();
        self.tally.seen += 1;
        Ok(Some(cell))
    }
}

/// ```text
/// count (u8) | length, name, length, padding (u8), value, padding | ... | 255
/// ```
pub struct Zipmap<'a> {
    input: Input<'a>,
    tally: Tally,
}

impl<'a> Zipmap<'a> {
    pub fn new(bytes: &'a [u8]) -> Result<Self> {
        let mut input = Input::new(bytes);
        let tally = Tally::new(2 * usize::from(input.byte()?), 2 * usize::from(LONG_LENGTH));
        Ok(Self { input, tally })
    }
}

impl<'a> Cells<'a> for Zipmap<'a> {
    fn next(&mut self) -> Result<Option<Cell<'a>>> {
        let Some(len) = length(&mut self.input)? else { return self.tally.end(self.input) };
        let is_value = self.tally.seen % 2 == 1;
        let padding = if is_value { self.input.byte()? } else { 0 };
        let bytes = self.input.bytes(len)?;
        self.input.bytes(padding.into())?;
        self.tally.seen += 1;
        Ok(Some(Cell::Bytes(bytes)))
    }
}
