//! The layouts in which Redis keeps small collections, and which it saves as one string.
//!
//! Each is read front to back as a sequence of cells. A sequence ends without an error only if it
//! filled its bytes exactly and had as many cells as it claimed.

mod legacy;
mod listpack;

pub use legacy::{Ziplist, Zipmap};
pub use listpack::{CellSizes, Listpack, ListpackWriter};

use super::input::{Input, NAN_SCORE};
use super::{Fault, Result, ensure};
use crate::resp::number::{parse_double, parse_integer};

const END: u8 = 0xff;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cell<'a> {
    Bytes(&'a [u8]),
    Integer(i64),
}

impl<'a> Cell<'a> {
    #[inline]
    pub fn text(self, digits: &'a mut itoa::Buffer) -> &'a [u8] {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Integer(integer) => digits.format(integer).as_bytes(),
        }
    }

    #[inline]
    pub fn integer(self) -> Result<i64> {
        match self {
            Self::Bytes(text) => parse_integer(text).ok_or(Fault::Malformed("a number is missing")),
            Self::Integer(integer) => Ok(integer),
        }
    }

    #[inline]
    pub fn score(self) -> Result<f64> {
        match self {
            Self::Bytes(text) => parse_double(text).ok_or(NAN_SCORE),
            Self::Integer(integer) => Ok(integer as f64),
        }
    }
}

pub trait Cells<'a> {
    fn next(&mut self) -> Result<Option<Cell<'a>>>;

    /// A cell that has to follow the one before it.
    fn required(&mut self) -> Result<Cell<'a>> {
        self.next()?.ok_or(Fault::Malformed("a packed collection ends within an element"))
    }
}

/// Compares the cells that came with the number that a header claimed, if it claimed one.
struct Tally {
    claimed: Option<usize>,
    seen: usize,
}

impl Tally {
    /// From `unknown` up, a header's count only says that there are many.
    fn new(claimed: usize, unknown: usize) -> Self {
        Self { claimed: (claimed < unknown).then_some(claimed), seen: 0 }
    }

    /// Call at the end mark, with what follows it.
    fn end<T>(&self, after: Input) -> Result<Option<T>> {
        ensure(after.rest().is_empty(), "a packed collection ends before its bytes do")?;
        let is_right = self.claimed.is_none_or(|claimed| claimed == self.seen);
        ensure(is_right, "a packed collection miscounts its elements").map(|()| None)
    }
}

/// Opens a layout that begins with its own size.
fn sized(bytes: &[u8]) -> Result<Input<'_>> {
    let mut input = Input::new(bytes);
    let size = u32::from_le_bytes(input.array()?) as usize;
    ensure(size == bytes.len(), "a packed collection misstates its size").map(|()| input)
}

/// A little-endian integer of one to eight bytes.
fn signed<'a>(bytes: &[u8]) -> Cell<'a> {
    let top_aligned = bytes.iter().fold(0, |word, &byte| word >> 8 | u64::from(byte) << 56);
    Cell::Integer(top_aligned as i64 >> (64 - 8 * bytes.len()))
}

/// Integers of one width.
pub struct Intset<'a>(std::slice::ChunksExact<'a, u8>);

impl<'a> Intset<'a> {
    pub fn new(bytes: &'a [u8]) -> Result<Self> {
        let mut input = Input::new(bytes);
        let (width, count) = (u32::from_le_bytes(input.array()?), input.array()?);
        let size = u64::from(width) * u64::from(u32::from_le_bytes(count));
        let is_whole = matches!(width, 2 | 4 | 8) && size == input.rest().len() as u64;
        ensure(is_whole, "a set of integers misstates its size")?;
        Ok(Self(input.rest().chunks_exact(width as usize)))
    }
}

impl<'a> Cells<'a> for Intset<'a> {
    fn next(&mut self) -> Result<Option<Cell<'a>>> {
        Ok(self.0.next().map(signed))
    }
}
