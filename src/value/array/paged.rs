//! An array's elements, as a tree of slices in which each element weighs one.

use std::ops::{Range, RangeInclusive};
use std::sync::LazyLock;

use arrayvec::ArrayVec;

use super::slice::{OpenSlice, Slice};
use crate::pages::tree::{Item, Tree};
use crate::pages::{Entry, PREFETCH_GROUP, Progress, Step, memory};
use crate::value::{Holds, LargeForm};

/// One below the highest number, so that an array's length is a number too.
pub const MAX_INDEX: u64 = u64::MAX - 1;
const EVERY_INDEX: RangeInclusive<u64> = 0..=MAX_INDEX;

#[derive(Clone, Default)]
pub struct Paged {
    slices: Tree<Slice>,
    /// Where `ARINSERT` goes on. It is 0 before the first, and above `MAX_INDEX` after the last.
    pub cursor: u64,
}

impl LargeForm for Paged {
    fn memory(&self) -> usize {
        // As many as a value can have before its length alone makes it heavy.
        const SAMPLE: usize = 1024;
        let add =
            |(bytes, count), slice: &Slice| (bytes + slice.footprint(), count + slice.weight());
        let (bytes, count) = self.slices.iter().take(SAMPLE).fold((0, 0), add);
        self.slices.footprint()
            + (bytes as u128 * self.count() as u128 / count.max(1) as u128) as usize
    }

    fn compact(&mut self, progress: &mut Progress, step: &mut Step) -> bool {
        self.slices.compact(progress, step, |slice, _, step| slice.compact(step))
    }
}

impl Paged {
    #[inline]
    pub(super) fn of<L: Holds<Self>>(object: &Entry<L>) -> &Self {
        static EMPTY: LazyLock<Paged> = LazyLock::new(Paged::default);
        object.large().and_then(L::get).unwrap_or_else(|| &EMPTY)
    }

    /// The number of elements.
    pub fn count(&self) -> usize {
        self.slices.weight()
    }

    /// One more than the highest index that has an element.
    pub fn length(&self) -> u64 {
        self.slices.last().map_or(0, |slice| slice.last_index() + 1)
    }

    pub fn slice_count(&self) -> usize {
        self.slices.iter().count()
    }

    #[inline]
    pub fn get(&self, index: u64) -> Option<&[u8]> {
        self.slices.last_where(|&start| start <= index)?.get(index)
    }

    /// Brings up to `PREFETCH_GROUP` elements, of any arrays, into the cache. Each stage starts one
    /// load for every element, so that their misses overlap.
    pub fn prefetch<'a>(elements: impl Iterator<Item = (&'a Self, u64)>, for_writing: bool) {
        let mut paths = ArrayVec::<_, PREFETCH_GROUP>::new();
        for (array, index) in elements.take(PREFETCH_GROUP) {
            paths.push((array.slices.prefetch_leaf(|&start| start <= index), index));
        }
        paths.iter().for_each(|(leaf, _)| memory::prefetch_all(leaf.items()));
        let mut slices = ArrayVec::<_, PREFETCH_GROUP>::new();
        for (leaf, index) in paths {
            let leaf = leaf.items();
            let slice = leaf[..leaf.partition_point(|slice| slice.key() <= index)].last();
            slices.extend(slice.inspect(|slice| slice.prefetch_ends()).map(|slice| (slice, index)));
        }
        slices.iter().for_each(|(slice, index)| slice.prefetch_element(*index, for_writing));
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (u64, &[u8])> + Clone {
        self.range(EVERY_INDEX)
    }

    /// The elements that have one of these indexes, each with its own.
    pub fn range(
        &self,
        indexes: RangeInclusive<u64>,
    ) -> impl DoubleEndedIterator<Item = (u64, &[u8])> + Clone {
        self.slices.range(self.positions(&indexes)).flat_map(move |slice| slice.range(&indexes))
    }

    pub fn count_in(&self, indexes: &RangeInclusive<u64>) -> usize {
        self.positions(indexes).len()
    }

    /// The indexes that `ARLASTITEMS` and a ring go through, newest first, up to `count` of them:
    /// down from `newest`, and then down from the array's end.
    pub fn back_from(&self, newest: u64, count: u64) -> impl Iterator<Item = RangeInclusive<u64>> {
        let (length, first) = (self.length(), count.min(newest + 1));
        let runs = [(newest + 1, first), (length, (count - first).min(length))];
        runs.into_iter().filter(|&(_, len)| len > 0).map(|(end, len)| end - len..=end - 1)
    }

    fn positions(&self, indexes: &RangeInclusive<u64>) -> Range<usize> {
        self.count_below(*indexes.start())..self.count_below(indexes.end() + 1)
    }

    fn count_below(&self, index: u64) -> usize {
        let is_below = |&start: &u64| start < index;
        let across = self.slices.last_where(is_below);
        self.slices.partition_point(is_below) - across.map_or(0, |it| it.count(&(index..=u64::MAX)))
    }

    #[inline]
    pub(super) fn set(&mut self, index: u64, value: &[u8]) {
        let mut added = Vec::new();
        let set = |slice: &mut Slice| {
            slice.is_in_window_of(index).then(|| slice.set(index, value, &mut added))
        };
        if self.slices.edit_last_where(|&start| start <= index, set).flatten().is_none() {
            self.slices.insert_in_order(Slice::opening(index, value));
        }
        added.into_iter().for_each(|slice| self.slices.insert_in_order(slice));
    }

    pub(super) fn remove(&mut self, indexes: RangeInclusive<u64>) {
        // The slices at the two ends may keep some elements. Those between them go whole.
        for index in [*indexes.start(), *indexes.end()] {
            self.slices.edit_last_where(|&start| start <= index, |slice| slice.remove(&indexes));
        }
        if indexes.start() != indexes.end() {
            self.slices.remove_range(self.positions(&indexes));
        }
    }
}

/// Makes an array from elements in ascending order of index.
#[derive(Default)]
pub struct Builder {
    slices: Tree<Slice>,
    open: OpenSlice,
}

impl Builder {
    #[inline]
    pub fn push(&mut self, index: u64, value: &[u8]) {
        if let Some(closed) = self.open.push(index, value) {
            self.slices.insert(self.slices.weight(), closed);
        }
    }

    pub fn finish(mut self, cursor: u64) -> Paged {
        if let Some(last) = self.open.seal() {
            self.slices.insert(self.slices.weight(), last);
        }
        Paged { slices: self.slices, cursor }
    }
}
