//! A short sequence of byte strings, laid end to end inside an entry.
//!
//! ```text
//! count (u16) | length, bytes | length, bytes | ...
//! ```
//!
//! A length is one byte, or 255 and then a u16. No bytes at all are the empty sequence.

use std::cell::RefCell;
use std::ops::Range;

use super::Slot;

/// No pack grows past this, whatever the configured limits are.
pub const MAX_BYTES: usize = 60 * 1024;
const COUNT_BYTES: usize = 2;
const LONG_LENGTH: u8 = 255;

/// The elements of a pack, from some point on.
#[derive(Clone, Copy)]
pub struct Pack<'a> {
    rest: &'a [u8],
    left: usize,
    total_bytes: usize,
}

impl<'a> Pack<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        let (count, rest) = bytes.split_first_chunk().unwrap_or((&[0; COUNT_BYTES], &[]));
        Self { rest, left: u16::from_le_bytes(*count).into(), total_bytes: bytes.len() }
    }

    /// Where the next element begins, for `splice`.
    pub fn offset(&self) -> usize {
        self.total_bytes - self.rest.len()
    }
}

impl<'a> Iterator for Pack<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (len, rest) = match self.rest {
            [LONG_LENGTH, low, high, rest @ ..] => (u16::from_le_bytes([*low, *high]), rest),
            [len, rest @ ..] => (u16::from(*len), rest),
            [] => return None,
        };
        let (element, rest) = rest.split_at(len.into());
        self.rest = rest;
        self.left -= 1;
        Some(element)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl ExactSizeIterator for Pack<'_> {}

thread_local! {
    static ENCODED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
    /// The buffers of writers that are done.
    static SPARE: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

#[inline]
fn encode(out: &mut Vec<u8>, element: &[u8]) {
    match u16::try_from(element.len()).expect("the element fits").to_le_bytes() {
        [len, 0] if len != LONG_LENGTH => out.push(len),
        [low, high] => out.extend([LONG_LENGTH, low, high]),
    }
    out.extend_from_slice(element);
}

/// Whether two elements are equal. Names tend to differ at their end, so that comes first.
pub fn same(left: &[u8], right: &[u8]) -> bool {
    left.len() == right.len() && left.last() == right.last() && left == right
}

/// A pack under construction, in a buffer that the thread uses over and over.
pub struct Writer(Vec<u8>);

impl Default for Writer {
    #[inline]
    fn default() -> Self {
        let mut bytes = SPARE.with_borrow_mut(Vec::pop).unwrap_or_default();
        bytes.clear();
        bytes.extend([0; COUNT_BYTES]);
        Self(bytes)
    }
}

impl Writer {
    /// Adds an element, which must fit.
    pub fn push(&mut self, element: &[u8]) {
        let count = u16::from_le_bytes([self.0[0], self.0[1]]) + 1;
        self.0[..COUNT_BYTES].copy_from_slice(&count.to_le_bytes());
        encode(&mut self.0, element);
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        SPARE.with_borrow_mut(|spare| spare.push(std::mem::take(&mut self.0)));
    }
}

/// Replaces the `removed` elements that lie between two offsets with `inserted`, which must fit.
/// This does not mark the slot as changed.
pub fn splice<L>(slot: &mut Slot<L>, offsets: Range<usize>, removed: usize, inserted: &[&[u8]]) {
    let bytes = slot.object().bytes();
    let count = Pack::new(bytes).len() - removed + inserted.len();
    let missing_count = if bytes.is_empty() { COUNT_BYTES } else { 0 };
    ENCODED.with_borrow_mut(|encoded| {
        encoded.clear();
        encoded.resize(missing_count, 0);
        inserted.iter().for_each(|element| encode(encoded, element));
        slot.splice(offsets, encoded);
    });
    let count = u16::try_from(count).expect("the elements fit");
    slot.bytes_mut()[..COUNT_BYTES].copy_from_slice(&count.to_le_bytes());
}
