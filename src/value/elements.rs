//! What hashes, sets and sorted sets have in common: each is packed while small, and has a table
//! after that.

use std::convert::Infallible;

use arrayvec::ArrayVec;

use crate::pages::{Entry, KeyHash, PREFETCH_GROUP, Table};

/// A member of a set, a member with its score, or a field with its value and expiry.
pub type Element = Entry<Infallible>;
pub type Elements = Table<Infallible>;

/// A table takes a kilobyte however little it holds. So a long element, for which Redis gives up
/// packing, does not end it here while the collection is within these two bounds.
const FEW_ELEMENTS: usize = 32;
const FEW_BYTES: usize = 4096;

pub(super) fn are_few(elements: usize, bytes: usize) -> bool {
    elements <= FEW_ELEMENTS && bytes <= FEW_BYTES
}

/// A builder was given the same member or field twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Duplicate;

/// What a builder gives: the value under its key, unless it has no elements.
pub type Built<L> = Result<Option<Entry<L>>, Duplicate>;

/// Makes a table of just the right size, with the cache misses of neighbouring insertions
/// overlapped.
pub(super) fn gather(
    mut elements: impl ExactSizeIterator<Item = Element>,
) -> Result<Elements, Duplicate> {
    let mut table = Elements::with_capacity(elements.len());
    let mut group = ArrayVec::<_, PREFETCH_GROUP>::new();
    while elements.len() > 0 {
        group.extend(elements.by_ref().take(PREFETCH_GROUP));
        let hashes = table.prefetch_keys(group.iter().map(Element::key));
        for (hash, element) in hashes.into_iter().zip(group.drain(..)) {
            if table.find(hash, element.key()).is_some() {
                return Err(Duplicate);
            }
            let expiry = element.expiry();
            let place = table.insert_new(hash, element);
            if let Some(expiry) = expiry {
                table.note_deadline(place, expiry);
            }
        }
    }
    Ok(table)
}

/// Bytes that a table and its elements take, estimated from a sample.
pub(super) fn memory(table: &Elements) -> usize {
    // As many as a value can have before its length alone makes it heavy.
    const SAMPLE: usize = 1024;
    let sampled: usize = table.iter().take(SAMPLE).map(Element::footprint).sum();
    table.footprint() + sampled * table.len() / table.len().clamp(1, SAMPLE)
}

/// A Bloom filter that spares a builder nearly every search of its pack for a duplicate.
pub(super) struct Seen([u64; 64]);

impl Seen {
    pub fn new() -> Self {
        Self([0; 64])
    }

    /// Records a name, and says whether it may have been recorded before.
    #[inline]
    pub fn again(&mut self, name: &[u8]) -> bool {
        let hash = KeyHash::of(name).bits();
        let bits = 1 << (hash & 63) | 1 << (hash >> 6 & 63) | 1 << (hash >> 12 & 63);
        let word = &mut self.0[(hash >> 58) as usize];
        let before = std::mem::replace(word, *word | bits);
        before & bits == bits
    }
}

/// The elements of a collection in either of two forms.
#[derive(Clone)]
pub(super) enum Walk<Exact, Counted> {
    Exact(Exact),
    /// An iterator that does not know its length, and the number that are left.
    Counted(Counted, usize),
}

impl<Exact: Iterator, Counted: Iterator<Item = Exact::Item>> Iterator for Walk<Exact, Counted> {
    type Item = Exact::Item;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        match self {
            Self::Exact(elements) => elements.next(),
            Self::Counted(elements, left) => elements.next().inspect(|_| *left -= 1),
        }
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        match self {
            Self::Exact(elements) => elements.size_hint(),
            Self::Counted(_, left) => (*left, Some(*left)),
        }
    }

    #[inline]
    fn fold<T, F: FnMut(T, Self::Item) -> T>(self, start: T, step: F) -> T {
        match self {
            Self::Exact(elements) => elements.fold(start, step),
            Self::Counted(elements, _) => elements.fold(start, step),
        }
    }
}

impl<E: DoubleEndedIterator, C: DoubleEndedIterator<Item = E::Item>> DoubleEndedIterator
    for Walk<E, C>
{
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        match self {
            Self::Exact(elements) => elements.next_back(),
            Self::Counted(elements, left) => elements.next_back().inspect(|_| *left -= 1),
        }
    }
}

impl<E: ExactSizeIterator, C: Iterator<Item = E::Item>> ExactSizeIterator for Walk<E, C> {}
