//! The prefixes that take the most bytes, found in bounded memory.
//!
//! When the table is full, its lighter half is forgotten. A prefix that enters later may have been
//! there before, with at most the weight of the heaviest that was ever forgotten. So no tally is
//! too high, each knows how much too low it can be, and no prefix above that weight is missed.

use std::cmp::Reverse;

use foldhash::HashMap;

/// With no more prefixes than this, every figure is exact.
const CAPACITY: usize = 16 * 1024;
/// Separators further into a key than this do not count.
const MAX_PREFIX_BYTES: usize = 256;

/// Some keys, and what they take in the file.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub keys: u64,
    pub bytes: u64,
}

impl Tally {
    pub fn add(&mut self, bytes: u64) {
        self.keys += 1;
        self.bytes += bytes;
    }
}

#[derive(Clone, Copy)]
pub struct Prefix {
    pub tally: Tally,
    /// The most bytes that the tally can have missed.
    pub uncounted: u64,
}

impl Prefix {
    fn weight(&self) -> u64 {
        self.tally.bytes + self.uncounted
    }
}

pub struct Prefixes {
    is_separator: [bool; 256],
    depth: usize,
    table: HashMap<Box<[u8]>, Prefix>,
    heaviest_forgotten: u64,
}

impl Prefixes {
    pub fn new(separators: &[u8], depth: usize) -> Self {
        let is_separator = std::array::from_fn(|byte| separators.contains(&(byte as u8)));
        Self { is_separator, depth, table: HashMap::default(), heaviest_forgotten: 0 }
    }

    /// A key with no separator has the empty prefix.
    #[inline]
    pub fn add(&mut self, key: &[u8], bytes: u64) {
        let searched = key.iter().take(MAX_PREFIX_BYTES).zip(1..);
        let ends = searched.filter(|&(&byte, _)| self.is_separator[usize::from(byte)]);
        let name = &key[..ends.take(self.depth).last().map_or(0, |(_, end)| end)];
        if let Some(prefix) = self.table.get_mut(name) {
            return prefix.tally.add(bytes);
        }
        if self.table.len() == CAPACITY {
            self.forget_lighter_half();
        }
        let (tally, uncounted) = (Tally { keys: 1, bytes }, self.heaviest_forgotten);
        self.table.insert(name.into(), Prefix { tally, uncounted });
    }

    fn forget_lighter_half(&mut self) {
        let mut weights = Vec::from_iter(self.table.values().map(Prefix::weight));
        let median = *weights.select_nth_unstable(CAPACITY / 2).1;
        self.table.retain(|_, prefix| prefix.weight() > median);
        self.heaviest_forgotten = median;
    }

    pub fn are_exact(&self) -> bool {
        self.heaviest_forgotten == 0
    }

    pub fn largest(&self, count: usize) -> Vec<(&[u8], Prefix)> {
        let mut all = Vec::from_iter(self.table.iter().map(|(name, prefix)| (&**name, *prefix)));
        all.sort_unstable_by_key(|&(name, prefix)| (Reverse(prefix.tally.bytes), name));
        all.truncate(count);
        all
    }
}
