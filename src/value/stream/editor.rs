//! Changes to a stream. Each one that alters data, and no other, marks the slot as changed.

use std::collections::BTreeMap;

use super::progress::MAX_COUNT;
use super::sorted::edit_named;
use super::{Counters, Group, GroupEditor, Id, Name, Paged, Pairs, Position, Retention, Stream};
use crate::clock::Timestamp;
use crate::value::{Holds, Shape, Slot};

/// What removing an entry does about the groups that refer to it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum References {
    /// It stays in their pending lists.
    #[default]
    Keep,
    /// It leaves their pending lists.
    Delete,
    /// It is removed only if every group has read and acknowledged it.
    Respect,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Deletion {
    Missing,
    Deleted,
    StillNeeded,
}

#[derive(Clone, Copy, Debug)]
pub enum Threshold {
    MaxLen(usize),
    MinId(Id),
}

#[derive(Clone, Copy, Debug)]
pub struct Trim {
    pub threshold: Threshold,
    /// Makes the trim approximate: it takes whole chunks only, with at most this many entries.
    pub budget: Option<usize>,
    pub references: References,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Trimmed {
    pub count: usize,
    /// No entry up to this ID is left, except those that a group needs.
    pub through: Id,
}

/// The entries that have left each group's pending list under `References::Delete`.
pub type Forgotten = BTreeMap<Name, Vec<Id>>;

pub struct Editor<'a, L> {
    pub(super) slot: Slot<'a, L>,
    pub(super) forgotten: Option<Forgotten>,
}

impl<L: Holds<Paged>> Editor<'_, L> {
    pub fn view(&self) -> &Paged {
        Stream::view(self.slot.object())
    }

    #[inline]
    fn paged(&mut self) -> &mut Paged {
        if self.slot.object().large().is_none() {
            self.create();
        }
        self.slot.large_mut().expect("a stream's large value is a stream")
    }

    #[cold]
    fn create(&mut self) {
        self.slot.set_large(Paged::new(self.slot.limits));
    }

    fn change(&mut self) -> &mut Paged {
        self.slot.mark_changed();
        self.paged()
    }

    /// Adds an entry, whose ID must be above the stream's last, and frees some expired iids.
    #[inline]
    pub fn add<'p>(&mut self, id: Id, pairs: impl Pairs<'p>, now: Timestamp) {
        let limits = self.slot.limits;
        let Paged { entries, counters, producers, .. } = self.change();
        if !producers.is_plain() {
            producers.sweep(now);
        }
        entries.push(id, pairs, limits);
        counters.last_id = id;
        counters.entries_added = (counters.entries_added + 1).min(MAX_COUNT);
    }

    /// Remembers that a producer has added the entry `id` under `iid`.
    pub fn remember(&mut self, producer: &[u8], iid: &[u8], id: Id, now: Timestamp) {
        self.change().producers.remember(producer, iid, id, now);
    }

    /// The count alone is no change: it is not propagated, and wakes nobody.
    pub fn count_duplicate(&mut self) {
        self.paged().producers.count_duplicate();
    }

    pub fn set_retention(&mut self, retention: Retention) {
        let limits = self.slot.limits;
        if self.paged().producers.set_retention(retention, limits) {
            self.slot.mark_changed();
        }
    }

    /// Counts as a change, for a command that learns only from an earlier edit what event it has.
    pub fn touch(&mut self) {
        self.slot.mark_changed();
    }

    /// The counters must cover the entries that there are.
    pub fn set_counters(&mut self, counters: Counters) {
        self.change().counters = counters;
    }

    pub fn delete(&mut self, id: Id, references: References) -> Deletion {
        let deletion = self.remove(id, references);
        if deletion == Deletion::Deleted {
            let counters = &mut self.change().counters;
            counters.max_deleted_id = counters.max_deleted_id.max(id);
        }
        deletion
    }

    fn remove(&mut self, id: Id, references: References) -> Deletion {
        match references {
            References::Keep => {}
            References::Delete => self.forget_everywhere(id),
            References::Respect if self.view().groups().any(|group| group.needs(id)) => {
                return Deletion::StillNeeded;
            }
            References::Respect => {}
        }
        if !self.paged().entries.remove(id) {
            return Deletion::Missing;
        }
        self.slot.mark_changed();
        Deletion::Deleted
    }

    fn forget_everywhere(&mut self, id: Id) {
        for position in 0..self.view().group_count() {
            let group = self.view().groups.get(position);
            if let Some((group, _)) = group.filter(|(group, _)| group.find_pending(id).is_some()) {
                let name = group.name.clone();
                self.change().groups.edit(position, |group, _| group.forget(id));
                self.forgotten.get_or_insert_default().entry(name).or_default().push(id);
            }
        }
    }

    /// What deletions and trims have taken from pending lists since this was last asked.
    pub fn take_forgotten(&mut self) -> Option<Forgotten> {
        self.forgotten.take()
    }

    /// Removes the oldest entries. As in Redis, a trim to a length that respects references ends
    /// with the first chunk that it need not empty. Other exact trims do not depend on the chunks.
    pub fn trim(&mut self, trim: Trim) -> Trimmed {
        let mut trimmed = Trimmed::default();
        let mut position = 0;
        while let Some(chunk) = self.view().entries.chunk(position) {
            let (len, last, chunks) =
                (chunk.len(), chunk.last(), self.view().entries.chunk_count());
            let is_wholly_due = self.is_due(trim.threshold, len, last);
            if trim.budget.is_some_and(|budget| !is_wholly_due || trimmed.count + len > budget) {
                break;
            }
            if is_wholly_due && trim.references == References::Keep {
                self.change().entries.remove_chunk(position);
                trimmed = Trimmed { count: trimmed.count + len, through: last };
            } else if !self.trim_chunk(position, trim, &mut trimmed)
                || (!is_wholly_due && matches!(trim.threshold, Threshold::MaxLen(_)))
            {
                break;
            }
            position += usize::from(self.view().entries.chunk_count() == chunks);
        }
        trimmed
    }

    /// Whether the threshold asks for the next `count` entries, which end at `last`.
    fn is_due(&self, threshold: Threshold, count: usize, last: Id) -> bool {
        match threshold {
            Threshold::MaxLen(len) => self.view().entries.len() - count >= len,
            Threshold::MinId(id) => last < id,
        }
    }

    /// Trims a chunk entry by entry, and says whether the next one may have more to trim.
    fn trim_chunk(&mut self, position: usize, trim: Trim, trimmed: &mut Trimmed) -> bool {
        let mut from = Id::MIN;
        for _ in 0..self.view().entries.chunk(position).map_or(0, |chunk| chunk.len()) {
            let next =
                self.view().entries.chunk(position).and_then(|it| it.starting_at(from).next());
            let Some(id) = next.map(|entry| entry.id) else { break };
            if !self.is_due(trim.threshold, 1, id) {
                return false;
            }
            match self.remove(id, trim.references) {
                Deletion::Deleted => *trimmed = Trimmed { count: trimmed.count + 1, through: id },
                // A group that has not read this entry needs all the later ones too.
                _ if self.view().groups().any(|group| group.position.last_id < id) => return false,
                _ => from = id.next().unwrap_or(Id::MAX),
            }
        }
        true
    }

    /// Says whether the name was free.
    pub fn add_group(&mut self, name: &[u8], position: Position) -> bool {
        let is_free = self.view().group(name).is_none();
        if is_free {
            self.change().groups.insert_in_order(Group::new(name, position));
        }
        is_free
    }

    /// Says whether the group existed.
    pub fn remove_group(&mut self, name: &[u8]) -> bool {
        self.view().group(name).is_some()
            && self.change().groups.remove_by(|key| (**key).cmp(name)).is_some()
    }

    /// Calls `edit` with a group, if it exists.
    pub fn edit_group<R>(
        &mut self,
        name: &[u8],
        edit: impl FnOnce(&mut GroupEditor) -> R,
    ) -> Option<R> {
        let (progress, mut changed) = (self.view().progress(), false);
        let Paged { entries, groups, .. } = self.paged();
        let result = edit_named(groups, name, |group| {
            edit(&mut GroupEditor { group, changed: &mut changed, progress, entries })
        });
        if changed {
            self.slot.mark_changed();
        }
        result
    }
}
