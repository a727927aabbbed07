//! Searches within one node, whose keys may each lie a cache miss away.
//!
//! A binary search would take six misses in a row. This one looks at every eighth key and then at
//! the seven that are left, and the loads of each round overlap.

use std::cmp::Ordering;

use super::Item;

const STRIDE: usize = 8;

/// How many `parts` pass `before`. Those that do must all precede those that do not.
#[inline]
pub fn partition<P>(parts: &[P], prefetch: impl Fn(&P), before: impl Fn(&P) -> bool) -> usize {
    let marks = parts.iter().skip(STRIDE - 1).step_by(STRIDE);
    marks.clone().for_each(&prefetch);
    let start = marks.take_while(|part| before(part)).count() * STRIDE;
    let rest = &parts[start..parts.len().min(start + STRIDE - 1)];
    rest.iter().for_each(&prefetch);
    start + rest.partition_point(before)
}

pub fn count_before<T: Item>(items: &[T], before: impl Fn(&T::Key) -> bool) -> usize {
    partition(items, |item| item.with_key(T::prefetch_key), |item| item.with_key(&before))
}

#[inline]
pub fn position_of<T: Item>(items: &[T], order: impl Fn(&T::Key) -> Ordering) -> Option<usize> {
    let index = count_before(items, |key| order(key).is_lt());
    items.get(index)?.with_key(order).is_eq().then_some(index)
}
