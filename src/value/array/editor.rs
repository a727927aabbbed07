//! The changes that commands make to an array. No index is above `MAX_INDEX`.

use std::ops::RangeInclusive;

use super::paged::{Builder, Paged};
use crate::value::{Holds, Slot};

pub struct Editor<'a, L>(pub(super) Slot<'a, L>);

impl<L: Holds<Paged>> Editor<'_, L> {
    pub fn view(&self) -> &Paged {
        Paged::of(self.0.object())
    }

    #[inline]
    fn change(&mut self) -> &mut Paged {
        self.0.mark_changed();
        self.0.large_or_default()
    }

    /// Returns how many of the indexes had no element.
    #[inline]
    pub fn set<'v>(&mut self, elements: impl Iterator<Item = (u64, &'v [u8])>) -> usize {
        let array = self.change();
        let before = array.count();
        elements.for_each(|(index, value)| array.set(index, value));
        array.count() - before
    }

    /// Returns how many elements there were.
    pub fn remove(&mut self, indexes: RangeInclusive<u64>) -> usize {
        let count = self.view().count_in(&indexes);
        if count > 0 {
            self.change().remove(indexes);
        }
        count
    }

    pub fn seek(&mut self, cursor: u64) {
        self.change().cursor = cursor;
    }

    /// Whether `ring` can leave the elements where they are.
    pub fn is_ring_of(&self, size: u64) -> bool {
        let (length, cursor) = (self.view().length(), self.view().cursor);
        size == length || size > length && !(1..length).contains(&cursor)
    }

    /// Writes values at the cursor, which goes round the first `size` indexes. Returns the index
    /// of the last.
    pub fn ring<'v>(&mut self, size: u64, values: impl Iterator<Item = &'v [u8]>) -> u64 {
        let (is_ring, array) = (self.is_ring_of(size), self.change());
        if !is_ring {
            *array = unwound(array, size.min(array.length()));
        }
        for value in values {
            let index = array.cursor % size;
            array.set(index, value);
            array.cursor = index + 1;
        }
        array.cursor - 1
    }
}

/// A ring's newest elements, oldest first from index 0: at most `most`, and none before a gap.
fn unwound(ring: &Paged, most: u64) -> Paged {
    let newest = ring.cursor.checked_sub(1).map_or(ring.length() - 1, |last| last % ring.length());
    let indexes = ring.back_from(newest, most).flat_map(Iterator::rev);
    let kept = indexes.take_while(|&index| ring.get(index).is_some()).count() as u64;
    let runs = Vec::from_iter(ring.back_from(newest, kept));
    let mut builder = Builder::default();
    let values = runs.into_iter().rev().flat_map(|run| ring.range(run));
    (0..).zip(values).for_each(|(index, (_, value))| builder.push(index, value));
    builder.finish(kept)
}
