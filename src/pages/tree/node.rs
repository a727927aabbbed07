//! The tree's nodes. All leaves are equally deep, and only a root can be empty. An inner node knows
//! the exact weight and the exact first key of each child, so no key outlives its item.

use std::ops::Range;

use arrayvec::ArrayVec;
use triomphe::Arc;

use super::Item;
use super::leaf::{LEAF_CAPACITY, Leaf, LeafMut, SHORT_CAPACITY, insert_short};
use super::search::partition;
use crate::pages::{Step, locate};

const INNER_CAPACITY: usize = 31;

type Inner<T> = ArrayVec<Child<T>, INNER_CAPACITY>;

#[derive(Clone)]
pub enum Node<T: Item> {
    Leaf(Arc<Leaf<T>>),
    Inner(Arc<Inner<T>>),
    /// A root with few items. It takes no memory before the first.
    Short(Option<Arc<Vec<T>>>),
}

#[derive(Clone)]
pub struct Child<T: Item> {
    key: T::Key,
    weight: usize,
    node: Node<T>,
}

/// Which ends of the whole sequence something touches.
#[derive(Clone, Copy)]
pub struct Ends {
    front: bool,
    back: bool,
}

impl Ends {
    pub const BOTH: Self = Self { front: true, back: true };

    fn narrow(self, index: usize, last: usize) -> Self {
        Self { front: self.front && index == 0, back: self.back && index == last }
    }
}

/// What a change to a node means for its parent.
pub struct Outcome<T: Item> {
    pub gained: usize,
    pub lost: usize,
    new_first: bool,
    /// The node's new right sibling, and where the item that caused it arrived.
    pub split: Option<(Node<T>, Ends)>,
}

impl<T: Item> Outcome<T> {
    /// The item at `index` of a leaf changed.
    pub fn new(index: usize, gained: usize, lost: usize) -> Self {
        Self { gained, lost, new_first: index == 0, split: None }
    }

    #[inline]
    pub fn of_insertion(leaf: &mut LeafMut<T>, index: usize, item: T, ends: Ends) -> Self {
        let (outcome, ends) = (Self::new(index, item.weight(), 0), ends.narrow(index, leaf.len()));
        let sibling = match leaf {
            LeafMut::Full(items) => insert(items, index, item, ends),
            LeafMut::Short(items) => {
                insert_short(items, index, item);
                None
            }
        };
        Self { split: sibling.map(|sibling| (Node::Leaf(sibling), ends)), ..outcome }
    }

    /// An item that is left with no weight is removed.
    #[inline]
    pub fn of_edit<R>(
        leaf: &mut LeafMut<T>,
        index: usize,
        edit: impl FnOnce(&mut T) -> R,
    ) -> (R, Self) {
        let lost = leaf[index].weight();
        let result = edit(&mut leaf[index]);
        let gained = leaf[index].weight();
        if gained == 0 {
            leaf.remove(index);
        }
        (result, Self::new(index, gained, lost))
    }

    #[inline]
    pub fn of_removal(leaf: &mut LeafMut<T>, index: usize) -> (T, Self) {
        let item = leaf.remove(index);
        let outcome = Self::new(index, 0, item.weight());
        (item, outcome)
    }
}

/// Inserts `part`, and returns the node's new right sibling if it was full. Growth at an end of the
/// sequence leaves a full node behind, since more of the same is likely to follow.
#[inline]
fn insert<P, const N: usize>(
    parts: &mut ArrayVec<P, N>,
    index: usize,
    part: P,
    ends: Ends,
) -> Option<Arc<ArrayVec<P, N>>> {
    if !parts.is_full() {
        parts.insert(index, part);
        return None;
    }
    let kept = match ends {
        Ends { back: true, .. } => N,
        Ends { front: true, .. } => 1,
        _ => N.div_ceil(2),
    };
    let stays = index < kept;
    let mut sibling: ArrayVec<P, N> = parts.drain(kept - usize::from(stays)..).collect();
    let (half, index) = if stays { (parts, index) } else { (&mut sibling, index - kept) };
    half.insert(index, part);
    Some(Arc::new(sibling))
}

fn in_runs<P, T: Item, const N: usize>(
    parts: impl Iterator<Item = P>,
    node: fn(Arc<ArrayVec<P, N>>) -> Node<T>,
) -> Vec<Node<T>> {
    let mut parts = parts.fuse();
    let runs = std::iter::repeat_with(|| ArrayVec::from_iter(parts.by_ref().take(N)));
    runs.take_while(|run| !run.is_empty()).map(|run| node(Arc::new(run))).collect()
}

impl<T: Item> Child<T> {
    fn new(node: Node<T>) -> Self {
        let weight = match &node {
            Node::Inner(children) => children.iter().map(Self::weight).sum(),
            leaf => leaf.leaf(|_| 0).iter().map(T::weight).sum(),
        };
        Self { key: node.first_key().expect("a split leaves no node empty"), weight, node }
    }

    pub fn weight(&self) -> usize {
        self.weight
    }

    /// The child that covers `position`, which becomes a position within that child.
    #[inline]
    pub fn covering(children: &[Self], position: &mut usize) -> usize {
        let (index, offset) = locate(children, *position, Self::weight);
        *position = offset;
        index
    }

    /// The last child whose first key passes `before`, or else the first child.
    pub fn last_where(children: &[Self], before: impl Fn(&T::Key) -> bool) -> usize {
        partition(&children[1..], |child| T::prefetch_key(&child.key), |child| before(&child.key))
    }

    fn refresh_key(&mut self) {
        if let Some(key) = self.node.first_key() {
            self.key = key;
        }
    }
}

/// Drops the child at `index` if it is empty, or merges it with a neighbour if both are sparse.
#[inline]
fn tidy<T: Item>(children: &mut Inner<T>, index: usize) {
    let (len, capacity) = children[index].node.fill();
    // Short of full, so that the next insertion does not undo a merge.
    let limit = capacity * 3 / 4;
    if len == 0 {
        children.remove(index);
    } else if len <= limit / 2 {
        let fits = |at: &usize| children.get(*at).is_some_and(|it| it.node.fill().0 + len <= limit);
        if let Some(neighbour) = [index.wrapping_sub(1), index + 1].into_iter().find(fits) {
            let right = children.remove(index.max(neighbour));
            let left = &mut children[index.min(neighbour)];
            left.weight += right.weight;
            left.node.append(right.node);
        }
    }
}

/// `Node::compact` for the items of a leaf.
fn compact_items<T: Item>(
    items: &mut [T],
    position: usize,
    keys: usize,
    step: &mut Step,
    each: &mut impl FnMut(&mut T, usize, &mut Step),
) -> usize {
    let (last, offset) = locate(items, position, T::weight);
    let mut done = position - offset + items[last].weight();
    for (index, item) in items[..=last].iter_mut().enumerate().rev() {
        step.visit();
        each(item, if index == 0 { keys } else { 0 }, step);
        done -= item.weight();
        if step.is_spent() {
            break;
        }
    }
    done
}

impl<T: Item> Default for Node<T> {
    fn default() -> Self {
        Self::Short(None)
    }
}

impl<T: Item> Node<T> {
    /// The root over these items, with every node full but the last of its level.
    pub fn of(items: impl Iterator<Item = T>) -> Self {
        let mut level = in_runs(items, Self::Leaf);
        while level.len() > 1 {
            level = in_runs(level.into_iter().map(Child::new), Self::Inner);
        }
        level.pop().unwrap_or_default()
    }

    /// How many items or children the node has, and how many it has room for.
    fn fill(&self) -> (usize, usize) {
        match self {
            Self::Leaf(items) => (items.len(), LEAF_CAPACITY),
            Self::Inner(children) => (children.len(), INNER_CAPACITY),
            Self::Short(items) => (items.as_ref().map_or(0, |items| items.len()), SHORT_CAPACITY),
        }
    }

    fn first_key(&self) -> Option<T::Key> {
        match self {
            Self::Inner(children) => children.first().map(|child| child.key.clone()),
            leaf => leaf.first().map(T::key),
        }
    }

    pub fn first(&self) -> Option<&T> {
        self.leaf(|_| 0).first()
    }

    pub fn last(&self) -> Option<&T> {
        self.leaf(|children| children.len() - 1).last()
    }

    /// The leaf that `route` leads to.
    #[inline]
    pub fn leaf(&self, mut route: impl FnMut(&[Child<T>]) -> usize) -> &[T] {
        let mut node = self;
        loop {
            match node {
                Self::Leaf(items) => return items,
                Self::Inner(children) => node = &children[route(children)].node,
                Self::Short(items) => return items.as_ref().map_or(&[], |items| items),
            }
        }
    }

    /// Like `leaf`, but does not read it.
    #[inline]
    pub fn descend(&self, route: impl Fn(&[Child<T>]) -> usize) -> &Self {
        let mut node = self;
        while let Self::Inner(children) = node {
            node = &children[route(children)].node;
        }
        node
    }

    pub fn change<S, R>(
        &mut self,
        ends: Ends,
        mut state: S,
        route: &impl Fn(&mut S, &[Child<T>]) -> usize,
        apply: impl FnOnce(S, &mut LeafMut<T>, Ends) -> (R, Outcome<T>),
    ) -> (R, Outcome<T>) {
        let children = match self {
            Self::Leaf(leaf) => return apply(state, &mut LeafMut::Full(Arc::make_mut(leaf)), ends),
            Self::Inner(children) => Arc::make_mut(children),
            Self::Short(items) => {
                let items = Arc::make_mut(items.get_or_insert_default());
                let result = apply(state, &mut LeafMut::Short(items), ends);
                if items.len() == SHORT_CAPACITY {
                    *self = Self::Leaf(Arc::new(items.drain(..).collect()));
                }
                return result;
            }
        };
        let index = route(&mut state, children);
        let ends = ends.narrow(index, children.len() - 1);
        let child = &mut children[index];
        let (result, mut outcome) = child.node.change(ends, state, route, apply);
        child.weight = child.weight + outcome.gained - outcome.lost;
        if outcome.new_first {
            child.refresh_key();
        }
        outcome.new_first &= index == 0;
        if let Some((sibling, ends)) = outcome.split.take() {
            let sibling = Child::new(sibling);
            child.weight -= sibling.weight;
            let split = insert(children, index + 1, sibling, ends);
            outcome.split = split.map(|sibling| (Self::Inner(sibling), ends));
        } else if outcome.lost > outcome.gained {
            tidy(children, index);
        }
        (result, outcome)
    }

    /// Removes the items wholly within `positions`, and returns their weight.
    pub fn remove_range(&mut self, positions: Range<usize>) -> usize {
        let (mut next, mut removed) = (0, 0);
        // The positions to remove from the next part, counted from that part's start.
        let mut overlap = |weight: usize| {
            let start = next;
            next += weight;
            positions.start.saturating_sub(start)..positions.end.saturating_sub(start).min(weight)
        };
        let stays = |item: &mut T| {
            let goes = overlap(item.weight()) == (0..item.weight());
            removed += if goes { item.weight() } else { 0 };
            !goes
        };
        match self {
            Self::Leaf(items) => Arc::make_mut(items).retain(stays),
            Self::Short(Some(items)) => Arc::make_mut(items).retain_mut(stays),
            Self::Short(None) => {}
            Self::Inner(children) => {
                let children = Arc::make_mut(children);
                children.retain(|child| {
                    let lost = match overlap(child.weight) {
                        within if within.is_empty() => return true,
                        within if within.len() == child.weight => child.weight,
                        within => child.node.remove_range(within),
                    };
                    child.weight -= lost;
                    removed += lost;
                    child.refresh_key();
                    child.weight > 0
                });
                // Only the children on either side of the cut can have become sparse.
                let (cut, _) = locate(children, positions.start, Child::weight);
                for index in (cut.saturating_sub(1)..=cut + 1).rev() {
                    if index < children.len() {
                        tidy(children, index);
                    }
                }
            }
        }
        removed
    }

    /// Compacts from the item that covers `position` backwards, within one leaf, and returns the
    /// first position that is done. A node moves after its first item. `keys` is the number of
    /// copies that the nodes above have of this one's first key.
    pub fn compact(
        &mut self,
        position: usize,
        keys: usize,
        step: &mut Step,
        each: &mut impl FnMut(&mut T, usize, &mut Step),
    ) -> usize {
        step.visit();
        match self {
            Self::Leaf(node) => {
                let Some(items) = Arc::get_mut(node) else { return 0 };
                let done = compact_items(items, position, keys, step, each);
                if done == 0 {
                    step.move_node(node);
                }
                done
            }
            Self::Short(Some(node)) => {
                let Some(items) = Arc::get_mut(node) else { return 0 };
                let done = compact_items(items, position, keys, step, each);
                if done == 0 {
                    step.move_vec(items);
                    step.move_node(node);
                }
                done
            }
            Self::Short(None) => 0,
            Self::Inner(node) => {
                let Some(children) = Arc::get_mut(node) else { return 0 };
                let (index, offset) = locate(children, position, Child::weight);
                let child = &mut children[index];
                let keys = if index == 0 { keys + 1 } else { 1 };
                let within = child.node.compact(offset, keys, step, each);
                child.refresh_key();
                let done = position - offset + within;
                if done == 0 {
                    step.move_node(node);
                }
                done
            }
        }
    }

    fn append(&mut self, right: Self) {
        match (self, right) {
            (Self::Leaf(left), Self::Leaf(right)) => {
                Arc::make_mut(left).extend(Arc::unwrap_or_clone(right));
            }
            (Self::Inner(left), Self::Inner(right)) => {
                Arc::make_mut(left).extend(Arc::unwrap_or_clone(right));
            }
            _ => unreachable!("siblings are equally deep"),
        }
    }

    /// Puts a new root above this root and the sibling that split from it.
    pub fn grow(&mut self, sibling: Self) {
        let children = [self.clone(), sibling].into_iter().map(Child::new).collect();
        *self = Self::Inner(Arc::new(children));
    }

    /// Takes away roots that offer no choice, and makes a root that is nearly empty a short one.
    #[inline]
    pub fn collapse(&mut self) {
        while let Self::Inner(children) = self
            && children.len() <= 1
        {
            *self = children.first().map(|only| only.node.clone()).unwrap_or_default();
        }
        if let Self::Leaf(items) = self
            && items.len() <= SHORT_CAPACITY / 8
        {
            *self = Self::Short((!items.is_empty()).then(|| Arc::new(items.to_vec())));
        }
    }

    pub fn footprint(&self) -> usize {
        let count = size_of::<usize>();
        match self {
            Self::Leaf(_) => count + size_of::<Leaf<T>>(),
            Self::Short(None) => 0,
            Self::Short(Some(it)) => count + size_of::<Vec<T>>() + it.capacity() * size_of::<T>(),
            Self::Inner(children) => {
                let below: usize = children.iter().map(|child| child.node.footprint()).sum();
                count + size_of::<Inner<T>>() + below
            }
        }
    }
}
