//! A counted copy-on-write B+tree: a sequence of items, reached by position or by key.
//!
//! An item covers as many positions as it weighs. A clone shares every node, and a write copies
//! only the nodes on its own path that are still shared. Nodes end up full when items arrive at
//! either end, and sparse neighbours merge.

mod iter;
mod leaf;
mod node;
mod search;
#[cfg(test)]
mod tests;

use std::cmp::Ordering;
use std::ops::Range;

pub use iter::Iter;
use leaf::{LeafMut, SHORT_CAPACITY};
use node::{Child, Ends, Node, Outcome};
use search::{count_before, position_of};

use super::{Progress, Step, locate, memory};

pub trait Item: Clone {
    /// Whoever searches by key keeps the items in key order.
    type Key: Clone;

    fn key(&self) -> Self::Key;

    /// At least one, for as long as the item is in a tree.
    fn weight(&self) -> usize {
        1
    }

    /// Shows the key to a search. Worth overriding where `key` is more than a copy.
    fn with_key<R>(&self, read: impl FnOnce(&Self::Key) -> R) -> R {
        read(&self.key())
    }

    /// Starts loading whatever a key points to, ahead of a comparison.
    #[inline]
    fn prefetch_key(_: &Self::Key) {}
}

#[derive(Clone)]
pub struct Tree<T: Item> {
    root: Node<T>,
    weight: usize,
}

/// A leaf that has been found, and not yet read.
pub struct Reached<'a, T: Item>(&'a Node<T>);

impl<'a, T: Item> Reached<'a, T> {
    #[inline]
    pub fn items(&self) -> &'a [T] {
        self.0.leaf(|_| 0)
    }
}

impl<T: Item> Default for Tree<T> {
    fn default() -> Self {
        Self { root: Node::default(), weight: 0 }
    }
}

impl<T: Item> Tree<T> {
    /// A tree of these items, in their order.
    pub fn of(items: impl ExactSizeIterator<Item = T>) -> Self {
        let mut tree = Self::default();
        if items.len() < SHORT_CAPACITY {
            items.for_each(|item| tree.insert(tree.weight, item));
        } else {
            tree.root = Node::of(items.inspect(|item| tree.weight += item.weight()));
        }
        tree
    }

    /// The weight of all items together, which is the first position that none covers.
    pub fn weight(&self) -> usize {
        self.weight
    }

    pub fn first(&self) -> Option<&T> {
        self.root.first()
    }

    pub fn last(&self) -> Option<&T> {
        self.root.last()
    }

    /// The item that covers `position`, and the offset of the position within it.
    pub fn get(&self, position: usize) -> Option<(&T, usize)> {
        let (items, index, offset) = self.leaf_at(position)?;
        Some((&items[index], offset))
    }

    /// The leaf that covers `position`, the index of the item in it, and the offset in the item.
    fn leaf_at(&self, mut position: usize) -> Option<(&[T], usize, usize)> {
        if position >= self.weight {
            return None;
        }
        let items = self.root.leaf(|children| Child::covering(children, &mut position));
        let (index, offset) = locate(items, position, T::weight);
        Some((items, index, offset))
    }

    /// The position of the first item whose key fails `before`, or the total weight. The keys that
    /// pass must all precede those that fail.
    pub fn partition_point(&self, before: impl Fn(&T::Key) -> bool) -> usize {
        let mut position = 0;
        let items = self.root.leaf(|children| {
            let index = Child::last_where(children, &before);
            position += children[..index].iter().map(Child::weight).sum::<usize>();
            index
        });
        let index = count_before(items, &before);
        position + items[..index].iter().map(T::weight).sum::<usize>()
    }

    pub fn iter(&self) -> Iter<'_, T> {
        self.range(0..self.weight)
    }

    /// The items that cover any of `positions`.
    pub fn range(&self, positions: Range<usize>) -> Iter<'_, T> {
        Iter::new(self, positions)
    }

    /// Adds `item` before the item that covers `position`, or at the end if none does.
    pub fn insert(&mut self, position: usize, item: T) {
        let at_end = position >= self.weight;
        let route = |position: &mut usize, children: &[Child<T>]| match at_end {
            true => children.len() - 1,
            false => Child::covering(children, position),
        };
        self.change(position, route, |position, leaf, ends| {
            let index = if at_end { leaf.len() } else { locate(leaf, position, T::weight).0 };
            ((), Outcome::of_insertion(leaf, index, item, ends))
        });
    }

    /// Removes the item that covers `position`.
    pub fn remove(&mut self, position: usize) -> Option<T> {
        self.change_at(position, |leaf, index, _| Outcome::of_removal(leaf, index))
    }

    /// Calls `edit` with the item that covers `position`, and the offset of the position within it.
    /// The item's weight and key may change. If it is left with no weight, it is removed.
    pub fn edit<R>(&mut self, position: usize, edit: impl FnOnce(&mut T, usize) -> R) -> Option<R> {
        self.change_at(position, |leaf, index, offset| {
            Outcome::of_edit(leaf, index, |item| edit(item, offset))
        })
    }

    /// Adds `item` after every item whose key is not greater.
    pub fn insert_in_order(&mut self, item: T)
    where
        T::Key: Ord,
    {
        let route = |item: &mut T, children: &[Child<T>]| {
            item.with_key(|new| Child::last_where(children, |key| key <= new))
        };
        self.change(item, route, |item, leaf, ends| {
            let index = item.with_key(|new| count_before(leaf, |key| key <= new));
            ((), Outcome::of_insertion(leaf, index, item, ends))
        });
    }

    /// Removes the item whose key `order` calls equal. It tells how a key compares to that one.
    pub fn remove_by(&mut self, order: impl Fn(&T::Key) -> Ordering) -> Option<T> {
        let route = |_: &mut (), children: &[Child<T>]| {
            Child::last_where(children, |key| order(key).is_le())
        };
        self.change((), route, |(), leaf, _| {
            let Some(index) = position_of(leaf, &order) else {
                return (None, Outcome::new(0, 0, 0));
            };
            let (item, outcome) = Outcome::of_removal(leaf, index);
            (Some(item), outcome)
        })
    }

    /// The item whose key `order` calls equal. It tells how a key compares to that one.
    pub fn find_by(&self, order: impl Fn(&T::Key) -> Ordering) -> Option<&T> {
        let items = self.root.leaf(|children| Child::last_where(children, |k| order(k).is_le()));
        position_of(items, &order).map(|index| &items[index])
    }

    /// The last item whose key passes `before`, as for `partition_point`.
    #[inline]
    pub fn last_where(&self, before: impl Fn(&T::Key) -> bool) -> Option<&T> {
        let items = self.root.leaf(|children| Child::last_where(children, &before));
        items[..count_before(items, &before)].last()
    }

    /// Starts loading the head of the leaf in which `last_where` looks, and does not wait for it.
    #[inline]
    pub fn prefetch_leaf(&self, before: impl Fn(&T::Key) -> bool) -> Reached<'_, T> {
        let node = self.root.descend(|children| Child::last_where(children, &before));
        if let Node::Leaf(leaf) = node {
            memory::prefetch(&**leaf);
        }
        Reached(node)
    }

    /// Like `edit`, for the item that `last_where` finds.
    #[inline]
    pub fn edit_last_where<R>(
        &mut self,
        before: impl Fn(&T::Key) -> bool,
        edit: impl FnOnce(&mut T) -> R,
    ) -> Option<R> {
        let route = |_: &mut (), children: &[Child<T>]| Child::last_where(children, &before);
        self.change((), route, |(), leaf, _| match count_before(leaf, &before).checked_sub(1) {
            Some(index) => Outcome::of_edit(leaf, index, |item| Some(edit(item))),
            None => (None, Outcome::new(0, 0, 0)),
        })
    }

    /// Removes the items that lie wholly within `positions`.
    pub fn remove_range(&mut self, positions: Range<usize>) {
        if !positions.is_empty() {
            self.weight -= self.root.remove_range(positions);
            self.root.collapse();
        }
    }

    /// Goes on compacting the nodes, and says whether all are done. `each` moves whatever an item
    /// points to, and keeps its key and weight. It is told how many copies of the key the tree has.
    pub fn compact(
        &mut self,
        progress: &mut Progress,
        step: &mut Step,
        mut each: impl FnMut(&mut T, usize, &mut Step),
    ) -> bool {
        progress.tree_end = progress.tree_end.min(self.weight);
        while progress.tree_end > 0 && !step.is_spent() {
            progress.tree_end = self.root.compact(progress.tree_end - 1, 0, step, &mut each);
        }
        progress.tree_end == 0
    }

    /// Bytes taken by the nodes, without whatever the items point to. It reads no leaf.
    pub fn footprint(&self) -> usize {
        self.root.footprint()
    }

    fn change_at<R>(
        &mut self,
        position: usize,
        apply: impl FnOnce(&mut LeafMut<T>, usize, usize) -> (R, Outcome<T>),
    ) -> Option<R> {
        let route =
            |position: &mut usize, children: &[Child<T>]| Child::covering(children, position);
        (position < self.weight).then(|| {
            self.change(position, route, |position, leaf, _| {
                let (index, offset) = locate(leaf, position, T::weight);
                apply(leaf, index, offset)
            })
        })
    }

    /// Follows `route` to a leaf, lets `apply` change it, and repairs the path back up.
    #[inline]
    fn change<S, R>(
        &mut self,
        state: S,
        route: impl Fn(&mut S, &[Child<T>]) -> usize,
        apply: impl FnOnce(S, &mut LeafMut<T>, Ends) -> (R, Outcome<T>),
    ) -> R {
        let (result, outcome) = self.root.change(Ends::BOTH, state, &route, apply);
        self.weight = self.weight + outcome.gained - outcome.lost;
        match outcome.split {
            Some((sibling, _)) => self.root.grow(sibling),
            None => self.root.collapse(),
        }
        result
    }
}
