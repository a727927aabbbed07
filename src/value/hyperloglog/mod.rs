//! HyperLogLogs, which are strings in Redis's layout and so move freely between servers.
//!
//! The header is `HYLL`, a byte for the encoding, three unused ones, and a cached count of 64 bits
//! whose highest marks it as stale. Any string is safe to pass in, and a write that fails has
//! changed nothing.

mod dense;
mod estimate;
mod hash;
pub mod self_test;
mod sparse;

use std::borrow::Cow;

use self::estimate::Histogram;
use super::{Editor, Str};
use crate::resp::Error;

const INDEX_BITS: u32 = 14;
const REGISTERS: usize = 1 << INDEX_BITS;

const HEADER_LEN: usize = 16;
const ENCODING_AT: usize = 4;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
const STALE: u8 = 0x80;
/// A stale count, and one run of zeros over all the registers.
const EMPTY: &[u8] = b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\x80\x7f\xff";

const NOT_A_SKETCH: Error = Error::fixed("WRONGTYPE Key is not a valid HyperLogLog string value.");
const CORRUPT: Error = Error::fixed("INVALIDOBJ Corrupted HLL object detected");

/// A register, and a value that it is to have at least.
#[derive(Clone, Copy)]
struct Mark {
    index: usize,
    rank: u8,
}

/// A string with a valid header. It is copied when it first changes.
pub struct Sketch<'a>(Cow<'a, [u8]>);

impl<'a> Sketch<'a> {
    pub fn new(string: &'a [u8]) -> Result<Self, Error> {
        let (header, body) = string.split_at_checked(HEADER_LEN).ok_or(NOT_A_SKETCH)?;
        let encoding = header[ENCODING_AT];
        let is_whole = encoding == SPARSE || encoding == DENSE && body.len() == dense::LEN;
        (header.starts_with(b"HYLL") && is_whole).then(|| Self(string.into())).ok_or(NOT_A_SKETCH)
    }

    fn open(string: &'a Editor<Str>) -> Result<Self, Error> {
        if string.is_new() { Ok(Self(EMPTY.to_vec().into())) } else { Self::new(string.bytes()) }
    }

    pub fn is_dense(&self) -> bool {
        self.0[ENCODING_AT] == DENSE
    }

    fn body(&self) -> &[u8] {
        &self.0[HEADER_LEN..]
    }

    pub fn cached_count(&self) -> Option<u64> {
        let cached = self.0[..HEADER_LEN].last_chunk().filter(|bytes| bytes[7] & STALE == 0);
        cached.map(|bytes| u64::from_le_bytes(*bytes))
    }

    pub fn count(&self) -> Result<u64, Error> {
        if let Some(count) = self.cached_count() {
            return Ok(count);
        }
        if self.is_dense() {
            return Ok(Histogram::of(dense::quads(self.body())).estimate());
        }
        let mut histogram = Histogram::default();
        sparse::visit(self.body(), |registers, rank| histogram.add(rank, registers.len()))?;
        Ok(histogram.estimate())
    }

    /// Turns dense when it would grow past `max_sparse` bytes, or a rank does not fit.
    fn raise(&mut self, mark: Mark, max_sparse: usize) -> Result<(), Error> {
        if !self.is_dense() && mark.rank <= sparse::MAX_RANK {
            let Some(patch) = sparse::patch(self.body(), mark)? else { return Ok(()) };
            if patch.growth() == 0 || self.0.len() + patch.growth() <= max_sparse {
                patch.apply(self.0.to_mut(), HEADER_LEN);
                return Ok(());
            }
        }
        self.turn_dense()?;
        if dense::get(self.body(), mark.index) < mark.rank {
            dense::set(&mut self.0.to_mut()[HEADER_LEN..], mark);
        }
        Ok(())
    }

    fn turn_dense(&mut self) -> Result<(), Error> {
        if !self.is_dense() {
            self.fill_densely(&self.registers()?);
        }
        Ok(())
    }

    pub fn registers(&self) -> Result<[u8; REGISTERS], Error> {
        let mut own = Union::default();
        own.add(self).map(|()| own.registers)
    }

    /// The runs of a sparse sketch, as text.
    pub fn runs(&self) -> Option<String> {
        (!self.is_dense()).then(|| sparse::describe(self.body()))
    }

    fn fill_densely(&mut self, registers: &[u8; REGISTERS]) {
        let mut string = Vec::with_capacity(HEADER_LEN + dense::LEN);
        string.extend_from_slice(&self.0[..HEADER_LEN]);
        string.extend(registers.as_chunks().0.iter().copied().flat_map(dense::pack));
        string[ENCODING_AT] = DENSE;
        self.0 = string.into();
    }
}

fn mark_stale(string: &mut [u8]) {
    string[HEADER_LEN - 1] |= STALE;
}

fn store(string: &mut Editor<Str>, mut sketch: Vec<u8>) {
    mark_stale(&mut sketch);
    string.set(&sketch);
}

/// Adds elements to a sketch, which is created if need be, and says whether that changed it.
pub fn add<'a>(
    string: &mut Editor<Str>,
    elements: impl Iterator<Item = &'a [u8]>,
    max_sparse: usize,
) -> Result<bool, Error> {
    let (mut sketch, mut marks) = (Sketch::open(string)?, elements.map(hash::mark));
    if sketch.is_dense() {
        return Ok(raise_in_place(string, marks));
    }
    marks.try_for_each(|mark| sketch.raise(mark, max_sparse))?;
    let Cow::Owned(changed) = sketch.0 else { return Ok(false) };
    store(string, changed);
    Ok(true)
}

/// Nothing can go wrong with a dense sketch, so it needs no copy.
fn raise_in_place(string: &mut Editor<Str>, marks: impl Iterator<Item = Mark>) -> bool {
    let mut changed = false;
    for mark in marks {
        if dense::get(&string.bytes()[HEADER_LEN..], mark.index) < mark.rank {
            let bytes = string.grown_to(HEADER_LEN + dense::LEN);
            dense::set(&mut bytes[HEADER_LEN..], mark);
            mark_stale(bytes);
            changed = true;
        }
    }
    changed
}

/// The highest rank that each register has in any of several sketches.
pub struct Union {
    registers: [u8; REGISTERS],
    has_dense_part: bool,
}

impl Default for Union {
    fn default() -> Self {
        Self { registers: [0; REGISTERS], has_dense_part: false }
    }
}

impl Union {
    pub fn add(&mut self, sketch: &Sketch) -> Result<(), Error> {
        if !sketch.is_dense() {
            return sparse::visit(sketch.body(), |registers, rank| {
                if rank > 0 {
                    self.registers[registers].iter_mut().for_each(|own| *own = rank.max(*own));
                }
            });
        }
        self.has_dense_part = true;
        // Unpacked apart, so that the comparison is a loop that compiles to vector instructions.
        let mut ranks = [[0; 4]; REGISTERS / 4];
        ranks.iter_mut().zip(dense::quads(sketch.body())).for_each(|(to, quad)| *to = quad);
        let pairs = self.registers.iter_mut().zip(ranks.as_flattened());
        pairs.for_each(|(own, &rank)| *own = rank.max(*own));
        Ok(())
    }

    pub fn count(&self) -> u64 {
        Histogram::of(self.registers.as_chunks().0.iter().copied()).estimate()
    }

    /// Raises a sketch that is part of the union, or a new one, to the whole of it.
    pub fn add_to(&self, string: &mut Editor<Str>, max_sparse: usize) -> Result<(), Error> {
        let mut sketch = Sketch::open(string)?;
        if self.has_dense_part {
            sketch.fill_densely(&self.registers);
        } else {
            for (index, &rank) in self.registers.iter().enumerate().filter(|(_, rank)| **rank > 0) {
                sketch.raise(Mark { index, rank }, max_sparse)?;
            }
        }
        let merged = sketch.0.into_owned();
        store(string, merged);
        Ok(())
    }
}

/// Makes a sketch dense, and says whether it was sparse. Its cached count stays valid.
pub fn make_dense(string: &mut Editor<Str>) -> Result<bool, Error> {
    let mut sketch = Sketch::new(string.bytes())?;
    sketch.turn_dense()?;
    let Cow::Owned(dense) = sketch.0 else { return Ok(false) };
    string.set(&dense);
    Ok(true)
}

/// Stores the count of a string that is a sketch.
pub fn cache_count(string: &mut Editor<Str>, count: u64) {
    string.grown_to(HEADER_LEN)[HEADER_LEN - 8..HEADER_LEN].copy_from_slice(&count.to_le_bytes());
}
