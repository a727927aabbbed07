//! A page: the unordered entries of one range of hashes, and the unit that a write copies.

use wide::u8x16;

use super::{Entry, KeyHash, Step, memory};

/// With its reference count a page is 384 bytes, and the count and tags share one cache line.
pub const SLOTS: usize = 53;

#[cfg(test)]
thread_local! {
    /// How often this thread has gone through the entries of a page, for tests that count work.
    pub static PAGE_WALKS: std::cell::Cell<usize> = const { std::cell::Cell::new(0) };
}

#[repr(C)]
pub struct Page<L> {
    /// One byte of each entry's hash, or zero for a free slot.
    tags: [u8; SLOTS],
    slots: [Option<Entry<L>>; SLOTS],
}

/// A set of slot numbers.
#[derive(Clone, Copy, Default)]
pub struct Slots(u64);

impl Iterator for Slots {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        let slot = (self.0 != 0).then(|| self.0.trailing_zeros() as usize);
        self.0 &= self.0.wrapping_sub(1);
        slot
    }
}

impl<L> Page<L> {
    /// The slots that carry `tag`, sixteen to an instruction.
    #[inline]
    pub fn tagged(&self, tag: u8) -> Slots {
        let wanted = u8x16::splat(tag);
        let group = |start: usize| {
            let tags: [u8; 16] = *self.tags[start..].first_chunk().expect("a group is whole");
            u64::from(u8x16::from(tags).simd_eq(wanted).to_bitmask()) << start
        };
        Slots(group(0) | group(16) | group(32) | group(SLOTS - 16))
    }

    fn occupied(&self) -> Slots {
        Slots(!self.tagged(0).0 & ((1 << SLOTS) - 1))
    }

    pub fn len(&self) -> usize {
        self.occupied().0.count_ones() as usize
    }

    #[inline]
    pub fn find(&self, hash: KeyHash, key: &[u8]) -> Option<(usize, &Entry<L>)> {
        let entries = self.tagged(hash.tag()).map(|slot| (slot, self.entry(slot)));
        entries.into_iter().find(|(_, entry)| entry.key() == key)
    }

    pub fn entry(&self, slot: usize) -> &Entry<L> {
        self.slots[slot].as_ref().expect("a tagged slot is occupied")
    }

    pub fn entry_mut(&mut self, slot: usize) -> &mut Entry<L> {
        self.slots[slot].as_mut().expect("a tagged slot is occupied")
    }

    #[inline]
    pub fn free_slot(&self) -> Option<usize> {
        self.tagged(0).next()
    }

    #[inline]
    pub fn put(&mut self, slot: usize, tag: u8, entry: Entry<L>) {
        self.tags[slot] = tag;
        self.slots[slot] = Some(entry);
    }

    #[inline]
    pub fn take(&mut self, slot: usize) -> Entry<L> {
        self.tags[slot] = 0;
        self.slots[slot].take().expect("a tagged slot is occupied")
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry<L>> + Clone {
        #[cfg(test)]
        PAGE_WALKS.set(PAGE_WALKS.get() + 1);
        self.occupied().map(|slot| self.entry(slot))
    }

    pub fn expiring(&self) -> impl Iterator<Item = &Entry<L>> {
        self.entries().filter(|entry| entry.expiry().is_some())
    }

    /// Moves the entries whose hash has `bit` set to a new page.
    pub fn split_off(&mut self, bit: u64) -> Self {
        self.prefetch_entries();
        let mut moving = 0;
        for slot in self.occupied() {
            moving |= u64::from(KeyHash::of(self.entry(slot).key()).0 & bit != 0) << slot;
        }
        let mut upper = Self::default();
        for (target, slot) in Slots(moving).enumerate() {
            upper.put(target, self.tags[slot], self.take(slot));
        }
        upper
    }

    /// Takes over the entries of `other`, which must fit.
    pub fn absorb(&mut self, mut other: Self) {
        for (target, slot) in self.tagged(0).zip(other.occupied()) {
            self.put(target, other.tags[slot], other.take(slot));
        }
    }

    /// See `Table::compact`. Begins at slot `first`, and gives the slot to go on from, if any.
    pub fn compact(
        &mut self,
        first: usize,
        step: &mut Step,
        inside: &mut impl FnMut(&mut Entry<L>, &mut Step) -> bool,
    ) -> Option<usize> {
        self.prefetch_entries();
        for slot in self.occupied().filter(|slot| *slot >= first) {
            if !inside(self.entry_mut(slot), step) {
                return Some(slot);
            }
            self.entry_mut(slot).compact(step);
            if step.is_spent() {
                return Some(slot + 1);
            }
        }
        None
    }

    pub fn prefetch_tags(&self) {
        memory::prefetch(&self.tags);
    }

    pub fn prefetch_slot(&self, slot: usize) {
        // A slot may lie across two lines.
        let start = self.slots.as_ptr().wrapping_add(slot);
        memory::prefetch(start);
        memory::prefetch(start.wrapping_add(1).wrapping_byte_sub(1));
    }

    pub fn prefetch_whole(&self) {
        self.prefetch_tags();
        memory::prefetch_all(&self.slots);
    }

    pub fn prefetch_entries(&self) {
        self.entries().for_each(Entry::prefetch);
    }
}

impl<L> Default for Page<L> {
    fn default() -> Self {
        Self { tags: [0; SLOTS], slots: [const { None }; SLOTS] }
    }
}

impl<L> Clone for Page<L> {
    fn clone(&self) -> Self {
        // Each count is raised by a locked instruction, which would take its cache miss alone.
        self.prefetch_entries();
        Self { tags: self.tags, slots: self.slots.clone() }
    }
}
