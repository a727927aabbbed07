//! Some neighbouring elements of an array, in one allocation.
//!
//! The indexes are cut into windows of 64, and a slice lies within one. A word says which of the
//! window's elements it has, so that an element is found by counting bits, and a gap costs nothing.
//!
//! ```text
//! where each value but the last ends (u16 each) | the values, end to end
//! ```
//!
//! A write may copy a slice, so one with several values stays within `SLICE_BYTES`. A window of
//! long values therefore has several slices, and a value of any length can have one to itself.

use std::cell::RefCell;
use std::ops::{Range, RangeInclusive};

use crate::pages::tree::Item;
use crate::pages::{Step, memory};
use crate::value::elements::Element;

pub const WINDOW: u64 = u64::BITS as u64;
const SLICE_BYTES: usize = 2048;
const END_BYTES: usize = size_of::<u16>();

thread_local! {
    static ENCODED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

#[derive(Clone)]
pub struct Slice {
    /// The slice answers for its window from this index up to where the next slice starts.
    start: u64,
    present: u64,
    bytes: Element,
}

impl Item for Slice {
    type Key = u64;

    fn key(&self) -> u64 {
        self.start
    }

    fn weight(&self) -> usize {
        self.present.count_ones() as usize
    }
}

fn window_of(index: u64) -> u64 {
    index - index % WINDOW
}

fn bit(index: u64) -> u64 {
    1 << (index % WINDOW)
}

/// Whether a slice may have this many values, of this many bytes in all.
fn may_hold(count: usize, bytes: usize) -> bool {
    count == 1 || bytes + END_BYTES * count <= SLICE_BYTES
}

impl Slice {
    /// The first slice of a window.
    pub fn opening(index: u64, value: &[u8]) -> Self {
        Self::single(window_of(index), index, value)
    }

    fn single(start: u64, index: u64, value: &[u8]) -> Self {
        Self { start, present: bit(index), bytes: Element::new(b"", 0, None, value) }
    }

    #[inline]
    pub fn is_in_window_of(&self, index: u64) -> bool {
        window_of(self.start) == window_of(index)
    }

    pub fn last_index(&self) -> u64 {
        window_of(self.start) + u64::from(self.present.ilog2())
    }

    pub fn footprint(&self) -> usize {
        self.bytes.footprint()
    }

    pub fn compact(&mut self, step: &mut Step) {
        if let Some(moved) = self.bytes.moved(1, step) {
            self.bytes = moved;
        }
    }

    #[inline]
    pub fn prefetch_ends(&self) {
        self.bytes.prefetch();
    }

    /// Starts loading an element. To fill a gap is to copy the whole slice.
    #[inline]
    pub fn prefetch_element(&self, index: u64, for_writing: bool) {
        let bytes = match self.place_of(index) {
            Some(place) => &self.bytes.bytes()[place],
            None if for_writing => self.bytes.bytes(),
            None => return,
        };
        memory::prefetch_all(&bytes[..bytes.len().min(SLICE_BYTES)]);
    }

    #[inline]
    pub fn get(&self, index: u64) -> Option<&[u8]> {
        self.place_of(index).map(|place| &self.bytes.bytes()[place])
    }

    /// Where among its bytes an element lies, if it has that one.
    #[inline(always)]
    fn place_of(&self, index: u64) -> Option<Range<usize>> {
        if !self.is_in_window_of(index) || self.present & bit(index) == 0 {
            return None;
        }
        let (values, rank) = (self.values(), self.rank(index));
        let first = values.ends.len() * END_BYTES;
        Some(first + values.start_of(rank)..first + values.start_of(rank + 1))
    }

    /// How many of its elements have one of these indexes.
    pub fn count(&self, indexes: &RangeInclusive<u64>) -> usize {
        self.bits(indexes).count_ones() as usize
    }

    pub fn range(
        &self,
        indexes: &RangeInclusive<u64>,
    ) -> impl DoubleEndedIterator<Item = (u64, &[u8])> + Clone + use<'_> {
        let (bits, window, values) = (self.bits(indexes), window_of(self.start), self.values());
        let first = self.rank(bits.trailing_zeros().into());
        let ranks = first..first + bits.count_ones() as usize;
        Bits(bits).zip(ranks).map(move |(bit, rank)| (window + u64::from(bit), values.get(rank)))
    }

    /// Stores a value at an index that the slice answers for. If it has no room, the slices that
    /// take over the end of its part go to `split_off`.
    #[inline]
    pub fn set(&mut self, index: u64, value: &[u8], split_off: &mut Vec<Self>) {
        if let Some(place) = self.place_of(index).filter(|place| place.len() == value.len()) {
            return self.bytes.bytes_mut()[place].copy_from_slice(value);
        }
        if !self.has_room(index, value) {
            split_off.extend(self.split_above(index));
            if self.present == 0 {
                return *self = Self::single(self.start, index, value);
            }
            if !self.has_room(index, value) {
                self.remove(&(index..=index));
                return split_off.push(Self::single(index, index, value));
            }
        }
        let (rank, replaced) = (self.rank(index), usize::from(self.present & bit(index) != 0));
        self.splice(rank, replaced, Some(value));
        self.present |= bit(index);
    }

    /// A slice that is left with no element has no weight, and so leaves its tree.
    pub fn remove(&mut self, indexes: &RangeInclusive<u64>) {
        let bits = self.bits(indexes);
        if bits != 0 && bits != self.present {
            self.splice(self.rank(bits.trailing_zeros().into()), bits.count_ones() as usize, None);
        }
        self.present &= !bits;
    }

    #[inline]
    fn has_room(&self, index: u64, value: &[u8]) -> bool {
        let others = self.values().bytes.len() - self.get(index).map_or(0, <[u8]>::len);
        may_hold((self.present | bit(index)).count_ones() as usize, others + value.len())
    }

    fn split_above(&mut self, index: u64) -> Option<Self> {
        let above = index + 1..=u64::MAX;
        let mut moving = self.range(&above);
        let (first, value) = moving.next()?;
        let mut open = OpenSlice::default();
        open.begin(first, first, value);
        moving.for_each(|(index, value)| _ = open.push(index, value));
        self.remove(&above);
        open.seal()
    }

    /// Puts `inserted` in place of `removed` values from `rank` on. Some value must be left.
    fn splice(&mut self, rank: usize, removed: usize, inserted: Option<&[u8]>) {
        let (count, values) = (self.weight(), self.values());
        let (before, after) = (values.start_of(rank), values.start_of(rank + removed));
        if let (Some(value), true) = (inserted, count == removed) {
            return self.bytes.set_bytes(value);
        }
        let resumes = before + inserted.map_or(0, <[u8]>::len);
        let encode = |end: usize| (end as u16).to_le_bytes();
        ENCODED.with_borrow_mut(|encoded| {
            encoded.clear();
            encoded.extend_from_slice(values.ends[..rank.min(count - 1)].as_flattened());
            encoded.extend((rank == count).then(|| encode(before)).into_iter().flatten());
            encoded.extend(inserted.map(|_| encode(resumes)).into_iter().flatten());
            let later = values.ends.get(rank + removed..).unwrap_or_default().iter();
            encoded.extend(later.flat_map(|&end| encode(decode(end) - after + resumes)));
            if rank + removed == count {
                // What is now the last value needs no end.
                encoded.truncate(encoded.len() - END_BYTES);
            }
            encoded.extend_from_slice(&values.bytes[..before]);
            encoded.extend_from_slice(inserted.unwrap_or_default());
            encoded.extend_from_slice(&values.bytes[after..]);
        });
        ENCODED.with_borrow(|encoded| self.bytes.set_bytes(encoded));
    }

    /// How many of its elements precede an index of its window.
    #[inline]
    fn rank(&self, index: u64) -> usize {
        (self.present & (bit(index) - 1)).count_ones() as usize
    }

    /// The bits of its elements that have one of these indexes.
    fn bits(&self, indexes: &RangeInclusive<u64>) -> u64 {
        let window = window_of(self.start);
        let below = |index: u64| match index.saturating_sub(window) {
            WINDOW.. => u64::MAX,
            offset => bit(offset) - 1,
        };
        self.present & below(indexes.end().saturating_add(1)) & !below(*indexes.start())
    }

    #[inline]
    fn values(&self) -> Values<'_> {
        let (ends, bytes) = self.bytes.bytes().split_at((self.weight() - 1) * END_BYTES);
        Values { ends: ends.as_chunks().0, bytes }
    }
}

fn decode(end: [u8; END_BYTES]) -> usize {
    u16::from_le_bytes(end).into()
}

#[derive(Clone, Copy)]
struct Values<'a> {
    ends: &'a [[u8; END_BYTES]],
    bytes: &'a [u8],
}

impl<'a> Values<'a> {
    #[inline]
    fn start_of(self, rank: usize) -> usize {
        let Some(previous) = rank.checked_sub(1) else { return 0 };
        self.ends.get(previous).map_or(self.bytes.len(), |&end| decode(end))
    }

    #[inline]
    fn get(self, rank: usize) -> &'a [u8] {
        &self.bytes[self.start_of(rank)..self.start_of(rank + 1)]
    }
}

/// The positions of a word's set bits.
#[derive(Clone)]
struct Bits(u64);

impl Iterator for Bits {
    type Item = u32;

    fn next(&mut self) -> Option<u32> {
        (self.0 != 0).then(|| self.0.trailing_zeros()).inspect(|bit| self.0 ^= 1 << bit)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.0.count_ones() as usize, Some(self.0.count_ones() as usize))
    }
}

impl DoubleEndedIterator for Bits {
    fn next_back(&mut self) -> Option<u32> {
        self.0.checked_ilog2().inspect(|bit| self.0 ^= 1 << bit)
    }
}

impl ExactSizeIterator for Bits {}

/// A slice that is being filled in order of index.
#[derive(Default)]
pub struct OpenSlice {
    start: u64,
    present: u64,
    ends: Vec<u8>,
    values: Vec<u8>,
}

impl OpenSlice {
    /// Adds an element above all before it, and gives the slice which that has closed, if any.
    #[inline]
    pub fn push(&mut self, index: u64, value: &[u8]) -> Option<Slice> {
        let is_near = self.present != 0 && window_of(self.start) == window_of(index);
        let count = self.present.count_ones() as usize + 1;
        if is_near && may_hold(count, self.values.len() + value.len()) {
            self.ends.extend((self.values.len() as u16).to_le_bytes());
            self.values.extend_from_slice(value);
            self.present |= bit(index);
            return None;
        }
        let closed = self.seal();
        self.begin(if is_near { index } else { window_of(index) }, index, value);
        closed
    }

    fn begin(&mut self, start: u64, index: u64, value: &[u8]) {
        self.start = start;
        self.present = bit(index);
        self.values.extend_from_slice(value);
    }

    pub fn seal(&mut self) -> Option<Slice> {
        let present = Some(std::mem::take(&mut self.present)).filter(|&bits| bits != 0)?;
        self.values.splice(..0, self.ends.drain(..));
        let bytes = Element::new(b"", 0, None, &self.values);
        self.values.clear();
        Some(Slice { start: self.start, present, bytes })
    }
}
