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
//! | Those that are released | `released_count()`, `released()` |
//! | A group's consumers | `consumer_count()`, `consumers()`, and each one's `pending(Id::ALL)` |
//! | Idempotent producers | `producers`: its `retention()`, `counts()` and `iter()` |
//!
//! [`Builder`] takes it all back.

mod builder;
mod chunk;
mod editor;
mod entries;
mod group;
mod id;
mod pending;
mod producers;
mod progress;
mod sorted;
#[cfg(test)]
mod tests;

use std::sync::LazyLock;

pub use builder::{Builder, GroupBuilder, Inconsistency, ProducersBuilder};
pub use chunk::{Entry, Pairs};
pub use editor::{Deletion, Editor, Forgotten, References, Threshold, Trim};
pub use entries::Entries;
pub use group::{Consumer, Group, GroupEditor};
pub use id::Id;
pub use pending::{Delivery, Pending};
pub use producers::{IidCounts, Producers, Retention};
pub use progress::{Counters, MAX_COUNT, Position, Progress};
pub use sorted::Name;

use super::{Holds, LargeForm, Limits, Shape, Slot};
use crate::config::EventClasses;
use crate::pages::tree::{Iter, Tree};
use crate::pages::{self, Step};

type IdRange = std::ops::RangeInclusive<Id>;

/// How many groups an estimate of memory looks at.
const SAMPLED_GROUPS: usize = 16;

static EMPTY: LazyLock<Paged> = LazyLock::new(|| Paged::new(&Limits::default()));

#[derive(Clone, Copy)]
pub struct Stream;

#[derive(Clone)]
pub struct Paged {
    pub entries: Entries,
    pub counters: Counters,
    pub producers: Producers,
    groups: Tree<Group>,
}

impl Paged {
    fn new(limits: &Limits) -> Self {
        let (entries, counters, groups) = Default::default();
        Self { entries, counters, producers: Producers::plain(limits), groups }
    }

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
        sorted::find_named(&self.groups, name)
    }
}

impl<L: Holds<Paged>> Shape<L> for Stream {
    const NAME: &'static str = "stream";
    const EVENTS: EventClasses = EventClasses::STREAM;
    const VANISHES_WHEN_EMPTY: bool = false;
    type View<'a> = &'a Paged;
    type Editor<'a> = Editor<'a, L>;

    fn view(object: &pages::Entry<L>) -> &Paged {
        object.large().and_then(L::get).unwrap_or_else(|| &EMPTY)
    }

    fn edit(slot: Slot<'_, L>) -> Editor<'_, L> {
        Editor { slot, forgotten: None }
    }

    fn len(object: &pages::Entry<L>) -> usize {
        Self::view(object).entries.len()
    }

    fn encoding(_: &pages::Entry<L>) -> &'static str {
        "stream"
    }
}

impl LargeForm for Paged {
    fn memory(&self) -> usize {
        let (groups, sampled) = (self.group_count(), self.group_count().min(SAMPLED_GROUPS));
        let sample: usize = self.groups().take(sampled).map(Group::memory).sum();
        let of_groups = self.groups.footprint() + sample * groups / sampled.max(1);
        self.entries.memory() + self.producers.memory() + of_groups
    }

    fn compact(&mut self, progress: &mut pages::Progress, step: &mut Step) -> bool {
        self.entries.compact(progress, step)
    }
}
