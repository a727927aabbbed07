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
use paged::{Ranked, score_of};

use super::elements::Walk;
use super::{Holds, Shape, Slot};
use crate::config::EventClasses;
use crate::pages::{Cursor, Entry};

/// A member and its score.
pub type Scored<'a> = (&'a [u8], f64);

/// The order of a sorted set.
pub fn compare(left: Scored, right: Scored) -> std::cmp::Ordering {
    compare_scores(left.1, right.1).then_with(|| left.0.cmp(right.0))
}

/// Unlike `f64::total_cmp`, this holds the two zeros equal.
fn compare_scores(left: f64, right: f64) -> std::cmp::Ordering {
    left.partial_cmp(&right).unwrap_or(std::cmp::Ordering::Equal)
}

#[derive(Clone, Copy)]
pub struct SortedSet;

impl<L: Holds<Paged>> Shape<L> for SortedSet {
    const NAME: &'static str = "zset";
    const EVENTS: EventClasses = EventClasses::ZSET;
    type View<'a> = View<'a>;
    type Editor<'a> = Editor<'a, L>;

    #[inline]
    fn view(object: &Entry<L>) -> View<'_> {
        match object.large().and_then(L::get) {
            Some(paged) => View::Paged(paged),
            _ => View::Packed(Packed::new(object.bytes())),
        }
    }

    fn edit(slot: Slot<'_, L>) -> Editor<'_, L> {
        Editor(slot)
    }

    fn len(object: &Entry<L>) -> usize {
        Self::view(object).len()
    }

    fn encoding(object: &Entry<L>) -> &'static str {
        if object.large().is_some() { "skiplist" } else { "listpack" }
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

    pub fn iter(self) -> impl Members<'a> {
        self.range(0..self.len())
    }

    /// The members with these ranks, none of which is past the last.
    #[inline]
    pub fn range(self, ranks: Range<usize>) -> impl Members<'a> {
        match self {
            Self::Packed(packed) => Walk::Exact(packed.range(ranks)),
            Self::Paged(paged) => {
                Walk::Counted(paged.order().range(ranks.clone()).map(Ranked::scored), ranks.len())
            }
        }
    }

    /// Visits about `count` members, as `Table::scan` does. A packed set is visited whole.
    pub fn scan(self, cursor: Cursor, count: usize, mut visit: impl FnMut(Scored<'a>)) -> Cursor {
        if let Self::Paged(paged) = self {
            return paged.members().scan(cursor, count, |it| visit((it.key(), score_of(it))));
        }
        self.iter().for_each(visit);
        Cursor(0)
    }
}

/// Members in order, from either end.
pub trait Members<'a>: ExactSizeIterator<Item = Scored<'a>> + DoubleEndedIterator + Clone {}

impl<'a, T: ExactSizeIterator<Item = Scored<'a>> + DoubleEndedIterator + Clone> Members<'a> for T {}

/// Is shown a member's score, if it has one, and returns the score to give it, if any.
pub trait Decide: FnOnce(Option<f64>) -> Option<f64> {}

impl<T: FnOnce(Option<f64>) -> Option<f64>> Decide for T {}

/// The score that a member had, and the one that was decided on.
pub type Rescored = (Option<f64>, Option<f64>);

pub struct Editor<'a, L>(Slot<'a, L>);

impl<L: Holds<Paged>> Editor<'_, L> {
    pub fn view(&self) -> View<'_> {
        SortedSet::view(self.0.object())
    }

    /// Gives `member` a score, and says whether it is new.
    #[cfg(test)]
    pub fn insert(&mut self, member: &[u8], score: f64) -> bool {
        self.rescore(member, |_| Some(score)).0.is_none()
    }

    #[inline]
    pub fn rescore(&mut self, member: &[u8], decide: impl Decide) -> Rescored {
        let (old, new) = match self.0.large_mut() {
            Some(paged) => paged.rescore(member, decide),
            None => self.rescore_packed(member, decide),
        };
        if new.is_some() && new != old {
            self.0.mark_changed();
        }
        (old, new)
    }

    fn rescore_packed(&mut self, member: &[u8], decide: impl Decide) -> Rescored {
        let found = self.view().rank(member);
        let old = found.map(|(_, score)| score);
        let new = decide(old);
        if let Some(score) = new.filter(|_| new != old) {
            if let Some((rank, _)) = found {
                packed::remove(&mut self.0, rank..rank + 1);
            }
            if !packed::insert(&mut self.0, (member, score)) {
                let members = self.view().iter().chain([(member, score)]);
                let paged = Paged::new(members.map(Ranked::new).collect());
                self.0.set_large(paged.expect("the members are distinct"));
            }
        }
        (old, new)
    }

    /// Says whether `member` was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        let removed = match self.0.large_mut() {
            Some(paged) => paged.remove(member),
            None => {
                let found = self.view().rank(member);
                found.map(|(rank, _)| packed::remove(&mut self.0, rank..rank + 1)).is_some()
            }
        };
        if removed {
            self.0.mark_changed();
        }
        removed
    }

    /// Removes the members with these ranks, none of which is past the last.
    #[inline]
    pub fn remove_range(&mut self, ranks: Range<usize>) {
        if ranks.is_empty() {
            return;
        }
        self.0.mark_changed();
        match self.0.large_mut() {
            Some(paged) => paged.remove_range(ranks),
            None => packed::remove(&mut self.0, ranks),
        }
    }
}
