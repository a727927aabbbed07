//! A large sorted set: a table that finds a member's score, and a tree that keeps the order. Both
//! point to the same entries, so a member is stored once.

use std::cmp::Ordering;
use std::ops::Range;

use super::{Decide, Rescored, Scored, compare_scores};
use crate::pages::tree::{Item, Tree};
use crate::pages::{KeyHash, PREFETCH_GROUP, Progress, Step};
use crate::value::elements::{self, Duplicate, Element, Elements};
use crate::value::stored::LargeForm;

pub(super) fn score_of(entry: &Element) -> f64 {
    f64::from_ne_bytes(entry.bytes().try_into().expect("a member's value is its score"))
}

/// An item of the tree. Repeating the score here would spare a search some cache misses, but take
/// a seventh more memory.
#[derive(Clone)]
pub struct Ranked {
    /// Its key is the member, and its value the score.
    entry: Element,
}

impl Ranked {
    pub(super) fn new((member, score): Scored) -> Self {
        Self { entry: Element::new(member, 0, None, &score.to_ne_bytes()) }
    }

    pub(super) fn score(&self) -> f64 {
        score_of(&self.entry)
    }

    pub(super) fn member(&self) -> &[u8] {
        self.entry.key()
    }

    pub(super) fn scored(&self) -> Scored<'_> {
        (self.member(), self.score())
    }

    #[inline(always)]
    fn compare(&self, (member, score): Scored) -> Ordering {
        compare_scores(self.score(), score).then_with(|| self.member().cmp(member))
    }
}

impl Ord for Ranked {
    #[inline(always)]
    fn cmp(&self, other: &Self) -> Ordering {
        self.compare(other.scored())
    }
}

impl PartialOrd for Ranked {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Ranked {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Ranked {}

impl Item for Ranked {
    type Key = Self;

    fn key(&self) -> Self {
        self.clone()
    }

    fn with_key<R>(&self, read: impl FnOnce(&Self) -> R) -> R {
        read(self)
    }

    fn prefetch_key(key: &Self) {
        key.entry.prefetch_start();
    }
}

#[derive(Clone)]
pub struct Paged {
    members: Elements,
    order: Tree<Ranked>,
}

impl Paged {
    /// A set of these items, which may be in any order.
    pub(super) fn new(items: Vec<Ranked>) -> Result<Self, Duplicate> {
        let members = elements::gather(items.iter().map(|item| item.entry.clone()))?;
        // With its score at hand, an item's entry is read only to break a tie. The sort takes one
        // pass if the items ascend or descend already.
        let mut items: Vec<_> = items.into_iter().map(|item| (item.score(), item)).collect();
        items.sort_unstable_by(|left, right| {
            compare_scores(left.0, right.0).then_with(|| left.1.member().cmp(right.1.member()))
        });
        Ok(Self { members, order: Tree::of(items.into_iter().map(|(_, item)| item)) })
    }

    pub(super) fn order(&self) -> &Tree<Ranked> {
        &self.order
    }

    pub(super) fn score(&self, member: &[u8]) -> Option<f64> {
        self.members.get(member).map(score_of)
    }

    pub(super) fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        let score = self.score(member)?;
        Some((self.order.partition_point(|item| item.compare((member, score)).is_lt()), score))
    }

    pub(super) fn members(&self) -> &Elements {
        &self.members
    }

    /// As `Editor::rescore`.
    #[inline]
    pub(super) fn rescore(&mut self, member: &[u8], decide: impl Decide) -> Rescored {
        let hash = KeyHash::of(member);
        let found = self.members.find(hash, member).map(|(place, entry)| (place, score_of(entry)));
        let old = found.map(|(_, score)| score);
        let new = decide(old);
        if let Some(score) = new.filter(|_| new != old) {
            let item = Ranked::new((member, score));
            match found {
                Some((place, old)) => {
                    self.order.remove_by(|item| item.compare((member, old)));
                    *self.members.at_mut(place) = item.entry.clone();
                }
                None => _ = self.members.insert_new(hash, item.entry.clone()),
            }
            self.order.insert_in_order(item);
        }
        (old, new)
    }

    /// Brings the members at up to `PREFETCH_GROUP` ranks into the cache.
    fn prefetch(&self, ranks: Range<usize>) {
        let items = self.order.range(ranks);
        items.clone().for_each(Ranked::prefetch_key);
        self.members.prefetch_keys(items.map(Ranked::member));
    }

    pub(super) fn remove(&mut self, member: &[u8]) -> bool {
        let Some(score) = self.members.remove(member).as_ref().map(score_of) else { return false };
        self.order.remove_by(|item| item.compare((member, score))).is_some()
    }

    #[inline]
    pub(super) fn remove_range(&mut self, ranks: Range<usize>) {
        let len = self.members.len();
        for (rank, item) in ranks.clone().zip(self.order.range(ranks.clone())) {
            // A set that is popped at one end is usually popped there again.
            if self.members.len().is_multiple_of(PREFETCH_GROUP) {
                let start = if rank + 1 == len { len.saturating_sub(PREFETCH_GROUP) } else { rank };
                self.prefetch(start..len.min(start + PREFETCH_GROUP));
            }
            self.members.remove(item.member());
        }
        match ranks.len() {
            1 => drop(self.order.remove(ranks.start)),
            _ => self.order.remove_range(ranks),
        }
    }
}

impl LargeForm for Paged {
    /// The table's walk moves only its pages, since the tree shares every entry. The tree's walk
    /// then moves each entry for both.
    fn compact(&mut self, progress: &mut Progress, step: &mut Step) -> bool {
        let Self { members, order } = self;
        members.compact(progress, step, |_, _| true)
            && order.compact(progress, step, |item, keys, step| {
                if let Some(moved) = item.entry.moved(2 + keys, step)
                    && let Some((place, _)) = members.find(KeyHash::of(moved.key()), moved.key())
                    && let Some(entry) = members.unshared_at(place)
                {
                    *entry = moved.clone();
                    item.entry = moved;
                }
            })
    }

    fn memory(&self) -> usize {
        elements::memory(&self.members) + self.order.footprint()
    }
}
