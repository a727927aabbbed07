//! Sets. A small one of integers is a sorted array, any other small one is packed in the order
//! of insertion, and a large one is a table.

mod builder;
mod editor;
mod integers;
#[cfg(test)]
mod tests;

pub use builder::Builder;
pub use editor::Editor;

use super::elements::{self, Element, Elements, Walk};
use super::pack::{self, Pack};
use super::{Holds, LargeForm, Limits, Shape, Slot, stored};
use crate::config::EventClasses;
use crate::pages::{Cursor, Entry, Progress, Step};
use integers::Integers;

// The forms of a small set.
const INTEGERS: u8 = 0;
const PACKED: u8 = 1;
/// Packed, and it has held a member longer than the configured limit.
const PACKED_LONG: u8 = 2;

#[derive(Clone, Copy)]
pub struct Set;

#[derive(Clone)]
pub struct Paged(Elements);

impl LargeForm for Paged {
    fn memory(&self) -> usize {
        elements::memory(&self.0)
    }

    fn compact(&mut self, progress: &mut Progress, step: &mut Step) -> bool {
        self.0.compact(progress, step, |_, _| true)
    }
}

impl<L: Holds<Paged>> Shape<L> for Set {
    const NAME: &'static str = "set";
    const EVENTS: EventClasses = EventClasses::SET;
    const FORMS: u8 = 1 + PACKED_LONG;
    type View<'a> = View<'a>;
    type Editor<'a> = Editor<'a, L>;

    #[inline]
    fn view(object: &Entry<L>) -> View<'_> {
        match object.large().and_then(L::get) {
            Some(Paged(members)) => View::Paged(members),
            _ if stored::form(object) == INTEGERS => View::Integers(Integers::new(object.bytes())),
            _ => View::Packed(Pack::new(object.bytes())),
        }
    }

    fn edit(slot: Slot<'_, L>) -> Editor<'_, L> {
        Editor(slot)
    }

    fn len(object: &Entry<L>) -> usize {
        Self::view(object).len()
    }

    fn encoding(object: &Entry<L>) -> &'static str {
        match Self::view(object) {
            View::Integers(_) => "intset",
            View::Packed(_) if stored::form(object) == PACKED => "listpack",
            _ => "hashtable",
        }
    }
}

#[derive(Clone, Copy)]
pub enum View<'a> {
    Integers(Integers<'a>),
    Packed(Pack<'a>),
    Paged(&'a Elements),
}

/// The empty set, which is what a missing key reads as.
impl Default for View<'_> {
    fn default() -> Self {
        Self::Packed(Pack::new(b""))
    }
}

impl<'a> View<'a> {
    #[inline]
    pub fn len(&self) -> usize {
        match *self {
            View::Integers(integers) => integers.len(),
            View::Packed(pack) => pack.len(),
            View::Paged(members) => members.len(),
        }
    }

    #[inline]
    pub fn contains(&self, member: &[u8]) -> bool {
        match *self {
            View::Integers(integers) => integers.search(member).is_ok(),
            View::Packed(mut pack) => pack.any(|held| pack::same(held, member)),
            View::Paged(members) => members.get(member).is_some(),
        }
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &'a [u8]> + Clone + use<'a> {
        match *self {
            View::Integers(integers) => Walk::Exact(Walk::Counted(integers.iter(), integers.len())),
            View::Packed(pack) => Walk::Exact(Walk::Exact(pack)),
            View::Paged(members) => Walk::Counted(members.iter().map(Element::key), members.len()),
        }
    }

    /// As `Table::scan`, except that a small set is visited whole.
    pub fn scan(&self, cursor: Cursor, count: usize, mut visit: impl FnMut(&'a [u8])) -> Cursor {
        if let View::Paged(members) = *self {
            return members.scan(cursor, count, |member| visit(member.key()));
        }
        self.iter().for_each(visit);
        Cursor(0)
    }

    pub fn random(&self, random: &mut fastrand::Rng) -> Option<&'a [u8]> {
        match *self {
            View::Integers(integers) => random.choice(0..integers.len()).map(|at| integers.get(at)),
            View::Packed(pack) => random.choice(pack),
            View::Paged(members) => members.random(random).map(Element::key),
        }
    }
}

/// The form of a pack that holds `len` members in about `bytes`, given whether any of them is
/// longer than the limit. There is none if they need a table.
#[inline]
fn packed_form(len: usize, bytes: usize, is_long: bool, limits: &Limits) -> Option<u8> {
    let fits = len <= limits.set_entries
        && bytes <= pack::MAX_BYTES
        && (!is_long || elements::are_few(len, bytes));
    fits.then_some(if is_long { PACKED_LONG } else { PACKED })
}

fn element(member: &[u8]) -> Element {
    Element::new(member, 0, None, b"")
}
