//! Iteration from both ends. It allocates nothing: each end descends afresh when its leaf runs out.

use std::ops::Range;
use std::slice;

use super::{Item, Tree};

#[derive(Clone)]
pub struct Iter<'a, T: Item> {
    tree: &'a Tree<T>,
    /// The positions not yet passed. An end that has yielded an item stands between two items.
    positions: Range<usize>,
    front: slice::Iter<'a, T>,
    back: slice::Iter<'a, T>,
}

impl<'a, T: Item> Iter<'a, T> {
    pub(super) fn new(tree: &'a Tree<T>, positions: Range<usize>) -> Self {
        let positions = positions.start..positions.end.min(tree.weight());
        Self { tree, positions, front: [].iter(), back: [].iter() }
    }
}

impl<'a, T: Item> Iterator for Iter<'a, T> {
    type Item = &'a T;

    #[inline]
    fn next(&mut self) -> Option<&'a T> {
        if self.positions.is_empty() {
            return None;
        }
        if self.front.len() == 0 {
            let (items, index, offset) = self.tree.leaf_at(self.positions.start)?;
            self.front = items[index..].iter();
            self.positions.start -= offset;
        }
        self.front.next().inspect(|item| self.positions.start += item.weight())
    }
}

impl<'a, T: Item> DoubleEndedIterator for Iter<'a, T> {
    #[inline]
    fn next_back(&mut self) -> Option<&'a T> {
        if self.positions.is_empty() {
            return None;
        }
        if self.back.len() == 0 {
            let (items, index, offset) = self.tree.leaf_at(self.positions.end - 1)?;
            self.back = items[..=index].iter();
            self.positions.end += items[index].weight() - offset - 1;
        }
        self.back.next_back().inspect(|item| self.positions.end -= item.weight())
    }
}
