//! Hashes. A small one is packed in the order of insertion, and a large one is a table.
//!
//! Nothing here reads the clock: the keyspace calls `take_expired` before a command sees a hash.

mod builder;
mod editor;
mod packed;
#[cfg(test)]
mod tests;

pub use builder::Builder;
pub use editor::Editor;

use super::elements::{self, Element, Elements, Walk};
use super::{Holds, LargeForm, Shape, Slot};
use crate::clock::Timestamp;
use crate::config::EventClasses;
use crate::pages::{Cursor, Entry, Place, Progress, Step};
use packed::Packed;

#[derive(Clone, Copy)]
pub struct Hash;

#[derive(Clone)]
pub struct Paged {
    fields: Elements,
    /// A time before which no field expires.
    deadline: Timestamp,
}

impl Paged {
    fn new(fields: Elements) -> Self {
        Self { deadline: fields.earliest_deadline(), fields }
    }

    #[inline]
    fn note_expiry(&mut self, place: Place, expiry: Option<Timestamp>) {
        if let Some(expiry) = expiry {
            self.fields.note_deadline(place, expiry);
            self.deadline = self.deadline.min(expiry);
        }
    }
}

impl LargeForm for Paged {
    fn memory(&self) -> usize {
        elements::memory(&self.fields)
    }

    fn compact(&mut self, progress: &mut Progress, step: &mut Step) -> bool {
        self.fields.compact(progress, step, |_, _| true)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Field<'a> {
    pub name: &'a [u8],
    pub value: &'a [u8],
    pub expiry: Option<Timestamp>,
}

impl<'a> Field<'a> {
    fn of(element: &'a Element) -> Self {
        Self { name: element.key(), value: element.bytes(), expiry: element.expiry() }
    }

    #[inline]
    fn to_element(self) -> Element {
        Element::new(self.name, 0, self.expiry, self.value)
    }
}

impl<L: Holds<Paged>> Shape<L> for Hash {
    const NAME: &'static str = "hash";
    const EVENTS: EventClasses = EventClasses::HASH;
    const FORMS: u8 = packed::FORMS;
    type View<'a> = View<'a>;
    type Editor<'a> = Editor<'a, L>;

    #[inline]
    fn view(object: &Entry<L>) -> View<'_> {
        match object.large().and_then(L::get) {
            Some(paged) => View::Paged(&paged.fields),
            _ => View::Packed(Packed::of(object)),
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
            View::Packed(packed) => packed.encoding(),
            View::Paged(_) => "hashtable",
        }
    }
}

#[derive(Clone, Copy)]
pub enum View<'a> {
    Packed(Packed<'a>),
    Paged(&'a Elements),
}

/// The empty hash, which is what a missing key reads as.
impl Default for View<'_> {
    fn default() -> Self {
        Self::Packed(Packed::new(b"", 0))
    }
}

impl<'a> View<'a> {
    #[inline]
    pub fn len(&self) -> usize {
        match *self {
            View::Packed(packed) => packed.len(),
            View::Paged(fields) => fields.len(),
        }
    }

    pub fn get(&self, name: &[u8]) -> Option<&'a [u8]> {
        self.field(name).map(|field| field.value)
    }

    #[inline]
    pub fn field(&self, name: &[u8]) -> Option<Field<'a>> {
        match *self {
            View::Packed(packed) => packed.find(name).map(|(_, field)| field),
            View::Paged(fields) => fields.get(name).map(Field::of),
        }
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = Field<'a>> + Clone + use<'a> {
        match *self {
            View::Packed(packed) => Walk::Exact(packed.fields()),
            View::Paged(fields) => Walk::Counted(fields.iter().map(Field::of), fields.len()),
        }
    }

    /// As `Table::scan`, except that a packed hash is visited whole.
    pub fn scan(&self, cursor: Cursor, count: usize, mut visit: impl FnMut(Field<'a>)) -> Cursor {
        match *self {
            View::Packed(packed) => packed.fields().for_each(visit),
            View::Paged(fields) => return fields.scan(cursor, count, |at| visit(Field::of(at))),
        }
        Cursor(0)
    }

    pub fn random(&self, random: &mut fastrand::Rng) -> Option<Field<'a>> {
        match *self {
            View::Packed(packed) => random.choice(packed.fields()),
            View::Paged(fields) => fields.random(random).map(Field::of),
        }
    }
}

/// A time before which no field expires. It may be earlier than the first real expiry.
#[inline]
pub fn field_deadline<L: Holds<Paged>>(object: &Entry<L>) -> Timestamp {
    match object.large().and_then(L::get) {
        Some(paged) => paged.deadline,
        _ => Packed::of(object).deadline(),
    }
}

/// Removes fields whose expiry is before `now`, stopping soon after `limit` of them, and returns
/// their names. Unless the limit was reached, `field_deadline` is afterwards `now` or later.
pub fn take_expired<L: Holds<Paged>>(slot: Slot<L>, now: Timestamp, limit: usize) -> Vec<Vec<u8>> {
    if field_deadline(slot.object()) >= now {
        return Vec::new();
    }
    Editor(slot).take_expired(now, limit)
}
