//! Finds which of a row of counts holds the nth of the things counted. A `Tally` is a Fenwick tree,
//! in which both that and a change take time logarithmic in the length of the row.

/// The index of the part that covers `position`, and the offset within it, by a plain walk.
#[inline]
pub fn locate<P>(parts: &[P], mut position: usize, weight: impl Fn(&P) -> usize) -> (usize, usize) {
    for (index, part) in parts.iter().enumerate() {
        match position.checked_sub(weight(part)) {
            Some(rest) => position = rest,
            None => return (index, position),
        }
    }
    (parts.len(), position)
}

/// Cell `n`, counting from one, holds the sum of the counts that end there, as many of them as the
/// lowest bit of `n` is worth. The length is a power of two, or zero.
#[derive(Clone, Default)]
pub struct Tally(Box<[usize]>);

impl Tally {
    pub fn of(counts: impl Iterator<Item = usize>) -> Self {
        let mut sums: Box<[usize]> = counts.collect();
        for index in 0..sums.len().saturating_sub(1) {
            sums[index | (index + 1)] += sums[index];
        }
        Self(sums)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn total(&self) -> usize {
        self.0.last().copied().unwrap_or(0)
    }

    /// Does nothing to an empty row.
    #[inline]
    pub fn add(&mut self, mut index: usize, change: isize) {
        while let Some(sum) = self.0.get_mut(index) {
            *sum = sum.wrapping_add_signed(change);
            index |= index + 1;
        }
    }

    /// The index of the count that holds `rank`, which is below the total, and the rank within it.
    pub fn locate(&self, mut rank: usize) -> (usize, usize) {
        let mut index = 0;
        for width in (0..self.0.len().ilog2()).rev().map(|level| 1 << level) {
            if let Some(rest) = rank.checked_sub(self.0[index + width - 1]) {
                rank = rest;
                index += width;
            }
        }
        (index, rank)
    }
}
