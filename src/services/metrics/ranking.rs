//! Finds the keys with the greatest totals among any number of keys, in bounded memory.
//!
//! This is the summary of Misra and Gries. Each key has a credit, which grows with its total. When
//! the table is full, every key pays the median credit, and the half that has none left is dropped.
//! Half the table pays in full each time, so no key pays more than `2 / MAX_RANKED_KEYS` of all
//! amounts together. A total is never too high, and is too low by no more than that.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::hash::BuildHasher;

const MAX_RANKED_KEYS: usize = 2048;
/// How much of a key's name is kept.
const MAX_RANKED_NAME_LEN: usize = 1024;

struct Counter {
    name: Box<[u8]>,
    /// Since the key last entered the table.
    total: u64,
    credit: u64,
}

/// By the hash of the whole name.
#[derive(Default)]
pub struct Ranking(HashMap<u64, Counter, foldhash::fast::RandomState>);

impl Ranking {
    pub fn add(&mut self, key: &[u8], amount: u64) {
        if amount == 0 {
            return;
        }
        let name = &key[..key.len().min(MAX_RANKED_NAME_LEN)];
        let new = || Counter { name: name.into(), total: 0, credit: 0 };
        let hash = self.0.hasher().hash_one(key);
        let counter = self.0.entry(hash).or_insert_with(new);
        counter.total = counter.total.saturating_add(amount);
        counter.credit = counter.credit.saturating_add(amount);
        if self.0.len() == MAX_RANKED_KEYS {
            self.drop_lesser_half();
        }
    }

    fn drop_lesser_half(&mut self) {
        let mut credits = Vec::from_iter(self.0.values().map(|counter| counter.credit));
        let (_, &mut median, _) = credits.select_nth_unstable(MAX_RANKED_KEYS / 2);
        self.0.retain(|_, counter| {
            counter.credit = counter.credit.saturating_sub(median);
            counter.credit > 0
        });
    }

    /// Names and totals, the greatest first.
    pub fn top(&self, count: usize) -> Vec<(&[u8], u64)> {
        let mut all = Vec::from_iter(self.0.values().map(|it| (&*it.name, it.total)));
        all.sort_unstable_by_key(|&(name, total)| (Reverse(total), name));
        all.truncate(count);
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hot_keys_are_found_among_far_more_keys_than_are_kept_even_if_they_come_late() {
        let mut ranking = Ranking::default();
        for number in 0..100_000u32 {
            ranking.add(&number.to_le_bytes(), 10 + u64::from(number % 7));
            if number % 100 == 0 {
                ranking.add(if number < 60_000 { b"early" } else { b"late" }, 10);
            }
            assert!(ranking.0.len() < MAX_RANKED_KEYS);
        }
        assert_eq!(ranking.top(2), [(&b"early"[..], 6000), (b"late", 4000)]);
    }

    #[test]
    fn long_names_are_cut_but_counted_apart() {
        let (mut ranking, start) = (Ranking::default(), [b'k'; MAX_RANKED_NAME_LEN]);
        ranking.add(&[&start[..], b"a"].concat(), 1);
        ranking.add(&[&start[..], b"b"].concat(), 2);
        assert_eq!(ranking.top(3), [(&start[..], 2), (&start[..], 1)]);
    }
}
