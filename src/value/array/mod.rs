//! Arrays: strings at any indexes, with gaps that take no memory. Reading or writing one element
//! takes logarithmic time, and so does counting those of a range.

mod editor;
mod paged;
mod slice;
#[cfg(test)]
mod tests;

pub use editor::Editor;
pub use paged::{Builder, MAX_INDEX, Paged};
pub use slice::WINDOW;

use super::{Holds, Shape, Slot, stored};
use crate::config::EventClasses;
use crate::pages::Entry;

#[derive(Clone, Copy)]
pub struct Array;

impl Array {
    /// An array under its key, unless it has no elements.
    pub fn object<L: Holds<Paged>>(key: &[u8], array: Paged) -> Option<Entry<L>> {
        (array.count() > 0).then(|| stored::large(key, None, array))
    }
}

impl<L: Holds<Paged>> Shape<L> for Array {
    const NAME: &'static str = "array";
    const EVENTS: EventClasses = EventClasses::ARRAY;
    type View<'a> = &'a Paged;
    type Editor<'a> = Editor<'a, L>;

    #[inline]
    fn view(object: &Entry<L>) -> &Paged {
        Paged::of(object)
    }

    fn edit(slot: Slot<'_, L>) -> Editor<'_, L> {
        Editor(slot)
    }

    fn len(object: &Entry<L>) -> usize {
        Self::view(object).count()
    }

    fn encoding(_: &Entry<L>) -> &'static str {
        "sliced-array"
    }
}
