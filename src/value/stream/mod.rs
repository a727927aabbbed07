//! Streams: entries in chunks, and consumer groups. All of it lies in copy-on-write trees, so a
//! write to a frozen stream copies one chunk or one path, never a whole list.
//!
//! The view is a [`Paged`], which shows all that an RDB value holds:
//!
//! | Part | Read with |
//! | --- | --- |
//! | Entries | `entries.len()`, `entries.iter()`, and each [`Entry`]'s `id` and `fields()` |
//! | Last ID, greatest deleted ID, entries added | `counters` |
//! | First ID | `first_id()` |
//! | Groups | `group_count()`, `groups()`, and each [`Group`]'s `name` and `position` |
//! | A group's pending entries | `pending_count()`, `pending(Id::ALL)` |
//! | A group's consumers | `consumer_count()`, `consumers()`, and the same two for each |
//!
//! [`Builder`] takes it all back.

mod builder;
mod chunk;
mod editor;
mod entries;
mod group;
mod id;
mod progress;
#[cfg(test)]
mod tests;

use std::sync::LazyLock;

pub use builder::{Builder, GroupBuilder, Inconsistency};
pub use chunk::{Entry, Pairs};
pub use editor::{Deletion, Editor, Forgotten, References, Threshold, Trim};
pub use entries::Entries;
pub use group::{Consumer, Delivery, Group, GroupEditor, Name, Pending};
pub use id::Id;
pub use progress::{Counters, Position, Progress};

use super::{Kind, Large, Object, Shape, Slot};
use crate::pages::tree::{Iter, Tree};

/// How many groups an estimate of memory looks at.
const SAMPLED_GROUPS: usize = 16;

static EMPTY: LazyLock<Paged> = LazyLock::new(Paged::default);

#[derive(Clone, Copy)]
pub struct Stream;

#[derive(Clone, Default)]
pub struct Paged {
    pub entries: Entries,
    pub counters: Counters,
    groups: Tree<Group>,
}

impl Paged {
    /// The ID of the first entry, or `Id::MIN` if there is none.
    pub fn first_id(&self) -> Id {
        self.entries.first().map_or(Id::MIN, |entry| entry.id)
    }

    pub fn progress(&self) -> Progress {
        Progress::new(self.counters, self.first_id(), self.entries.len())
    }

    pub fn group_count(&self) -> usize {
        self.groups.weight()
    }

    /// In order of name.
    pub fn groups(&self) -> Iter<'_, Group> {
        self.groups.iter()
    }

    pub fn group(&self, name: &[u8]) -> Option<&Group> {
        group::find_named(&self.groups, name)
    }
}

impl Shape for Stream {
    const KIND: Kind = Kind::Stream;
    const VANISHES_WHEN_EMPTY: bool = false;
    type View<'a> = &'a Paged;
    type Editor<'a> = Editor<'a>;

    #[inline]
    fn view(object: &Object) -> &Paged {
        match object.large() {
            Some(Large::Stream(paged)) => paged,
            _ => &EMPTY,
        }
    }

    fn edit(slot: Slot<'_>) -> Editor<'_> {
        Editor::new(slot)
    }

    fn len(object: &Object) -> usize {
        Self::view(object).entries.len()
    }

    fn encoding(_: &Object) -> &'static str {
        "stream"
    }

    fn memory(object: &Object) -> usize {
        let stream = Self::view(object);
        let (groups, sampled) = (stream.group_count(), stream.group_count().min(SAMPLED_GROUPS));
        let sample: usize = stream.groups().take(sampled).map(Group::memory).sum();
        stream.entries.memory() + stream.groups.footprint() + sample * groups / sampled.max(1)
    }
}
