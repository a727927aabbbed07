//! The layout of a small set of integers: cells of one width, in numeric order.
//!
//! ```text
//! width (u8) | cell | cell | ...
//! ```
//!
//! A cell is the integer's text, padded in front with zero bytes. So a member is found by binary
//! search and is borrowed as it is, never formatted. No bytes at all are the empty set.

use std::cmp::Ordering;
use std::iter::repeat_n;

use crate::value::{Limits, pack};

/// The length of the longest integer's text.
pub const MAX_WIDTH: usize = 20;

/// How many integers a set holds in this layout.
pub fn capacity(limits: &Limits) -> usize {
    limits.set_integers.min(pack::MAX_BYTES / (MAX_WIDTH + 1) - 1)
}

#[derive(Clone, Copy)]
pub struct Integers<'a> {
    cells: &'a [u8],
    pub width: usize,
}

impl<'a> Integers<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        let (&width, cells) = bytes.split_first().unwrap_or((&1, &[]));
        Self { cells, width: width.into() }
    }

    pub fn len(self) -> usize {
        self.cells.len() / self.width
    }

    pub fn get(self, index: usize) -> &'a [u8] {
        unpadded(&self.cells[index * self.width..][..self.width])
    }

    pub fn iter(self) -> impl Iterator<Item = &'a [u8]> + Clone {
        self.cells.chunks_exact(self.width).map(unpadded)
    }

    /// Where the cell at `index` begins.
    pub fn offset(self, index: usize) -> usize {
        1 + index * self.width
    }

    /// The index of `member`, or the index at which it belongs if it is an integer.
    #[inline]
    pub fn search(self, member: &[u8]) -> Result<usize, usize> {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            match compare(self.get(middle), member) {
                Ordering::Less => low = middle + 1,
                Ordering::Greater => high = middle,
                Ordering::Equal => return Ok(middle),
            }
        }
        Err(low)
    }
}

fn unpadded(cell: &[u8]) -> &[u8] {
    &cell[cell.iter().take_while(|&&byte| byte == 0).count()..]
}

/// Orders integers by their canonical text. Only the same text compares equal.
#[inline]
fn compare(left: &[u8], right: &[u8]) -> Ordering {
    let by_size = || left.len().cmp(&right.len()).then_with(|| left.iter().cmp(right));
    match (left.starts_with(b"-"), right.starts_with(b"-")) {
        (false, false) => by_size(),
        (true, true) => by_size().reverse(),
        (left, right) => right.cmp(&left),
    }
}

/// Makes `out` the set of `members`, which are in order and no longer than `width`.
pub fn write(out: &mut Vec<u8>, width: usize, members: impl Iterator<Item = impl AsRef<[u8]>>) {
    out.clear();
    out.push(width as u8);
    for member in members {
        out.extend(repeat_n(0, width - member.as_ref().len()));
        out.extend_from_slice(member.as_ref());
    }
}
