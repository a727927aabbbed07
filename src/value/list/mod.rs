//! Lists. A small one is a single run of elements inside its entry, and a large one is paged.
//! Both ends take constant time, and any position is reached in logarithmic time.

mod buffer;
mod editor;
mod paged;
mod run;
#[cfg(test)]
mod tests;

use std::ops::Range;

pub use editor::Editor;
pub use paged::Paged;
use run::Run;

use super::{Holds, Shape, Slot};
use crate::config::EventClasses;
use crate::pages::Entry;

#[derive(Clone, Copy)]
pub struct List;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum End {
    Front,
    Back,
}

impl End {
    /// The positions of the `count` elements at this end of a list of `len`.
    #[inline]
    pub fn outermost(self, count: usize, len: usize) -> Range<usize> {
        match self {
            Self::Front => 0..count.min(len),
            Self::Back => len.saturating_sub(count)..len,
        }
    }
}

impl<L: Holds<Paged>> Shape<L> for List {
    const NAME: &'static str = "list";
    const EVENTS: EventClasses = EventClasses::LIST;
    type View<'a> = View<'a>;
    type Editor<'a> = Editor<'a, L>;

    #[inline]
    fn view(object: &Entry<L>) -> View<'_> {
        match object.large().and_then(L::get) {
            Some(paged) => View::Paged(paged),
            _ => View::Packed(Run::decode(object.bytes())),
        }
    }

    fn edit(slot: Slot<'_, L>) -> Editor<'_, L> {
        Editor(slot)
    }

    fn len(object: &Entry<L>) -> usize {
        Self::view(object).len()
    }

    fn encoding(object: &Entry<L>) -> &'static str {
        if object.large().is_some() { "quicklist" } else { "listpack" }
    }
}

#[derive(Clone, Copy)]
pub enum View<'a> {
    Packed(Run<'a>),
    Paged(&'a Paged),
}

impl<'a> View<'a> {
    #[inline]
    pub fn len(self) -> usize {
        match self {
            Self::Packed(run) => run.count,
            Self::Paged(paged) => paged.len(),
        }
    }

    pub fn iter(self) -> Elements<'a> {
        self.range(0..self.len())
    }

    /// The elements at those of `positions` that the list has.
    pub fn range(self, positions: Range<usize>) -> Elements<'a> {
        let positions = positions.start..positions.end.min(self.len());
        Elements { list: self, positions, front: Run::default(), back: Run::default() }
    }

    pub fn get(self, position: usize) -> Option<&'a [u8]> {
        (position < self.len()).then(|| self.around(position, 0).1.next())?
    }

    /// The run that holds `position`, split before that element or, with `past` at one, after it.
    #[inline]
    fn around(self, position: usize, past: usize) -> (Run<'a>, Run<'a>) {
        let (run, offset) = match self {
            Self::Packed(run) => (run, position),
            Self::Paged(paged) => paged.run_at(position),
        };
        run.split_at(offset + past)
    }
}

#[derive(Clone)]
pub struct Elements<'a> {
    list: View<'a>,
    positions: Range<usize>,
    /// What is left of the runs that the two ends have reached.
    front: Run<'a>,
    back: Run<'a>,
}

impl<'a> Iterator for Elements<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let position = self.positions.next()?;
        if self.front.count == 0 {
            self.front = self.list.around(position, 0).1;
        }
        self.front.next()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.positions.size_hint()
    }
}

impl<'a> DoubleEndedIterator for Elements<'a> {
    #[inline]
    fn next_back(&mut self) -> Option<&'a [u8]> {
        let position = self.positions.next_back()?;
        if self.back.count == 0 {
            self.back = self.list.around(position, 1).0;
        }
        self.back.next_back()
    }
}

impl ExactSizeIterator for Elements<'_> {}
