//! The items of a leaf. A root with few items has no leaf of full size, so that a small tree costs
//! about what its items do.

use std::ops::{Deref, DerefMut};

use arrayvec::ArrayVec;

/// With items of 6 bytes, a leaf fills an allocation of 384, and with 8, one of 512.
pub const LEAF_CAPACITY: usize = 62;
/// A short root becomes a leaf of full size when it has this many items.
pub const SHORT_CAPACITY: usize = LEAF_CAPACITY.div_ceil(4);

pub type Leaf<T> = ArrayVec<T, LEAF_CAPACITY>;

/// A leaf that is opened for a change.
pub enum LeafMut<'a, T> {
    Full(&'a mut Leaf<T>),
    /// Has fewer than `SHORT_CAPACITY` items.
    Short(&'a mut Vec<T>),
}

impl<T> LeafMut<'_, T> {
    #[inline]
    pub fn remove(&mut self, index: usize) -> T {
        match self {
            Self::Full(items) => items.remove(index),
            Self::Short(items) => items.remove(index),
        }
    }
}

/// Doubles the room from one item up. A vector on its own would begin with four.
pub fn insert_short<T>(items: &mut Vec<T>, index: usize, item: T) {
    if items.len() == items.capacity() {
        items.reserve_exact(items.len().clamp(1, SHORT_CAPACITY - items.len()));
    }
    items.insert(index, item);
}

impl<T> Deref for LeafMut<'_, T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        match self {
            Self::Full(items) => items,
            Self::Short(items) => items,
        }
    }
}

impl<T> DerefMut for LeafMut<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        match self {
            Self::Full(items) => items,
            Self::Short(items) => items,
        }
    }
}
