//! Which clients may have cached which keys.
//!
//! The table is paged like a database, so it grows without a pause. An entry's bytes are the
//! numbers of the key's readers, in order. Those who have left are dropped only now and then.

use fastrand::Rng;

use crate::pages::{Entry, KeyHash, Table};

type Number = [u8; 8];

/// A key with fewer readers than this is never searched for those who have left.
const MIN_PRUNED: usize = 8;

#[derive(Default)]
pub struct Readers {
    table: Table<()>,
    pub pairs: usize,
}

/// A key that has been taken out of the table.
pub struct Cached(Entry<()>);

impl Cached {
    pub fn key(&self) -> &[u8] {
        self.0.key()
    }

    pub fn readers(&self) -> impl Iterator<Item = u64> {
        numbers(&self.0).iter().copied().map(u64::from_be_bytes)
    }
}

fn numbers(entry: &Entry<()>) -> &[Number] {
    entry.bytes().as_chunks().0
}

impl Readers {
    pub fn key_count(&self) -> usize {
        self.table.len()
    }

    pub fn add(&mut self, key: &[u8], reader: u64, is_present: impl Fn(u64) -> bool) {
        let (hash, number) = (KeyHash::of(key), reader.to_be_bytes());
        let Some((place, entry)) = self.table.find(hash, key) else {
            self.table.insert_new(hash, Entry::new(key, 0, None, &number));
            self.pairs += 1;
            return;
        };
        let Err(position) = numbers(entry).binary_search(&number) else { return };
        let (entry, offset) = (self.table.at_mut(place), position * size_of::<Number>());
        entry.splice(offset..offset, &number);
        self.pairs += 1;
        // A key that never changes would otherwise collect every client that ever read it.
        let len = numbers(entry).len();
        if len >= MIN_PRUNED && len.is_power_of_two() {
            let mut kept = numbers(entry).to_vec();
            kept.retain(|number| is_present(u64::from_be_bytes(*number)));
            self.pairs -= len - kept.len();
            entry.set_bytes(kept.as_flattened());
        }
    }

    pub fn take(&mut self, key: &[u8]) -> Option<Cached> {
        let entry = self.table.remove(key)?;
        self.pairs -= numbers(&entry).len();
        Some(Cached(entry))
    }

    pub fn take_any(&mut self, random: &mut Rng) -> Option<Cached> {
        let entry = self.table.random(random)?.clone();
        self.take(entry.key())
    }
}
