//! Sorted sets: distinct members, in order of score and then of their bytes. No score is NaN.
//!
//! A member's rank is its position in that order, and every kind of range comes down to ranks.

mod builder;
mod packed;
mod paged;
#[cfg(test)]
mod tests;

use std::ops::Range;

pub use builder::Builder;
use packed::Packed;
pub use paged::Paged;
use paged::Ranked;

use super::{Kind, Large, Object, Shape, Slot};
use crate::pages::{Cursor, tree};

/// A member and its score.
pub type Scored<'a> = (&'a [u8], f64);

/// The order of a sorted set.
#[inline]
pub fn compare(left: Scored, right: Scored) -> std::cmp::Ordering {
    compare_scores(left.1, right.1).then_with(|| left.0.cmp(right.0))
}

/// Unlike `f64::total_cmp`, this holds the two zeros equal.
#[inline]
fn compare_scores(left: f64, right: f64) -> std::cmp::Ordering {
    left.partial_cmp(&right).unwrap_or(std::cmp::Ordering::Equal)
}

#[derive(Clone, Copy)]
pub struct SortedSet;

impl Shape for SortedSet {
    const KIND: Kind = Kind::SortedSet;
    type View<'a> = View<'a>;
    type Editor<'a> = Editor<'a>;

    #[inline]
    fn view(object: &Object) -> View<'_> {
        match object.large() {
            Some(Large::SortedSet(paged)) => View::Paged(paged),
            _ => View::Packed(Packed::new(object.bytes())),
        }
    }

    #[inline]
    fn edit(slot: Slot<'_>) -> Editor<'_> {
        Editor { slot }
    }

    #[inline]
    fn len(object: &Object) -> usize {
        Self::view(object).len()
    }

    fn encoding(object: &Object) -> &'static str {
        if object.large().is_some() { "skiplist" } else { "listpack" }
    }

    fn memory(object: &Object) -> usize {
        match Self::view(object) {
            View::Packed(_) => 0,
            View::Paged(paged) => paged.memory(),
        }
    }
}

#[derive(Clone, Copy)]
pub enum View<'a> {
    Packed(Packed<'a>),
    Paged(&'a Paged),
}

impl Default for View<'_> {
    /// The empty set, which is what a missing key reads as.
    fn default() -> Self {
        Self::Packed(Packed::new(b""))
    }
}

impl<'a> View<'a> {
    #[inline]
    pub fn len(self) -> usize {
        match self {
            Self::Packed(packed) => packed.len(),
            Self::Paged(paged) => paged.order().weight(),
        }
    }

    #[inline]
    pub fn score(self, member: &[u8]) -> Option<f64> {
        match self {
            Self::Packed(packed) => packed.find(member).map(|(_, score)| score),
            Self::Paged(paged) => paged.score(member),
        }
    }

    /// The rank and the score of a member.
    pub fn rank(self, member: &[u8]) -> Option<(usize, f64)> {
        match self {
            Self::Packed(packed) => packed.find(member),
            Self::Paged(paged) => paged.rank(member),
        }
    }

    /// The rank of the first member whose score fails `before`.
    pub fn partition_by_score(self, before: impl Fn(f64) -> bool) -> usize {
        match self {
            Self::Packed(packed) => packed.take_while(|(_, score)| before(*score)).count(),
            Self::Paged(paged) => paged.order().partition_point(|it| before(it.score())),
        }
    }

    /// The rank of the first member that fails `before`, in a set whose scores are all equal.
    pub fn partition_by_member(self, before: impl Fn(&[u8]) -> bool) -> usize {
        match self {
            Self::Packed(packed) => packed.take_while(|(member, _)| before(member)).count(),
            Self::Paged(paged) => paged.order().partition_point(|it| before(it.member())),
        }
    }

    pub fn iter(self) -> Iter<'a> {
        self.range(0..self.len())
    }

    /// The members with these ranks, none of which is past the last.
    #[inline]
    pub fn range(self, ranks: Range<usize>) -> Iter<'a> {
        match self {
            Self::Packed(packed) => Iter::Packed(packed.range(ranks)),
            Self::Paged(paged) => Iter::Paged(paged.order().range(ranks.clone()), ranks.len()),
        }
    }

    /// Visits about `count` members, as `Table::scan` does. A packed set is visited whole.
    pub fn scan(self, cursor: Cursor, count: usize, visit: impl FnMut(Scored<'a>)) -> Cursor {
        match self {
            Self::Packed(packed) => {
                packed.for_each(visit);
                Cursor(0)
            }
            Self::Paged(paged) => paged.scan(cursor, count, visit),
        }
    }
}

#[derive(Clone)]
pub enum Iter<'a> {
    Packed(Packed<'a>),
    /// With the number of members left.
    Paged(tree::Iter<'a, Ranked>, usize),
}

impl<'a> Iterator for Iter<'a> {
    type Item = Scored<'a>;

    #[inline]
    fn next(&mut self) -> Option<Scored<'a>> {
        match self {
            Self::Packed(packed) => packed.next(),
            Self::Paged(items, left) => items.next().inspect(|_| *left -= 1).map(Ranked::scored),
        }
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        match self {
            Self::Packed(packed) => packed.size_hint(),
            Self::Paged(_, left) => (*left, Some(*left)),
        }
    }
}

impl DoubleEndedIterator for Iter<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        match self {
            Self::Packed(packed) => packed.next_back(),
            Self::Paged(items, left) => {
                items.next_back().inspect(|_| *left -= 1).map(Ranked::scored)
            }
        }
    }
}

impl ExactSizeIterator for Iter<'_> {}

pub struct Editor<'a> {
    slot: Slot<'a>,
}

impl Editor<'_> {
    #[inline]
    pub fn view(&self) -> View<'_> {
        SortedSet::view(self.slot.object())
    }

    #[inline]
    fn paged(&mut self) -> Option<&mut Paged> {
        match self.slot.large_mut() {
            Some(Large::SortedSet(paged)) => Some(paged),
            _ => None,
        }
    }

    /// Gives `member` a score, and says whether it is new.
    #[cfg(test)]
    pub fn insert(&mut self, member: &[u8], score: f64) -> bool {
        self.rescore(member, |_| Some(score)).0.is_none()
    }

    /// Shows `decide` the score of `member`, if it has one, and gives it the score that `decide`
    /// returns, if any. Returns both.
    #[inline]
    pub fn rescore(
        &mut self,
        member: &[u8],
        decide: impl FnOnce(Option<f64>) -> Option<f64>,
    ) -> (Option<f64>, Option<f64>) {
        let (old, new) = match self.paged() {
            Some(paged) => paged.rescore(member, decide),
            None => self.rescore_packed(member, decide),
        };
        if new.is_some() && new != old {
            self.slot.mark_changed();
        }
        (old, new)
    }

    fn rescore_packed(
        &mut self,
        member: &[u8],
        decide: impl FnOnce(Option<f64>) -> Option<f64>,
    ) -> (Option<f64>, Option<f64>) {
        let found = self.view().rank(member);
        let old = found.map(|(_, score)| score);
        let new = decide(old);
        if let Some(score) = new.filter(|_| new != old) {
            if let Some((rank, _)) = found {
                packed::remove(&mut self.slot, rank..rank + 1);
            }
            if !packed::insert(&mut self.slot, (member, score)) {
                let members = self.view().iter().chain([(member, score)]);
                let paged = Paged::new(members.map(Ranked::new).collect());
                self.slot.set_large(Large::SortedSet(paged.expect("the members are distinct")));
            }
        }
        (old, new)
    }

    /// Says whether `member` was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        let removed = match self.paged() {
            Some(paged) => paged.remove(member),
            None => {
                let found = self.view().rank(member);
                found.map(|(rank, _)| packed::remove(&mut self.slot, rank..rank + 1)).is_some()
            }
        };
        if removed {
            self.slot.mark_changed();
        }
        removed
    }

    /// Removes the members with these ranks, none of which is past the last.
    #[inline]
    pub fn remove_range(&mut self, ranks: Range<usize>) {
        if ranks.is_empty() {
            return;
        }
        self.slot.mark_changed();
        match self.paged() {
            Some(paged) => paged.remove_range(ranks),
            None => packed::remove(&mut self.slot, ranks),
        }
    }
}
