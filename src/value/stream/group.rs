//! Consumer groups. Every pending entry of a group is in the list of exactly one of its consumers.

use std::sync::Arc;

use super::progress::{MAX_COUNT, Position, Progress};
use super::{Entries, Entry, Id, IdRange};
use crate::clock::Timestamp;
use crate::pages::tree::{Item, Iter, Tree};

/// The name of a group or a consumer.
pub type Name = Arc<[u8]>;

#[derive(Clone)]
pub struct Group {
    pub name: Name,
    pub position: Position,
    pub(super) pending: Tree<Pending>,
    pub(super) consumers: Tree<Consumer>,
}

/// An entry that has been delivered and not acknowledged. It may since have been deleted.
#[derive(Clone, Debug, PartialEq)]
pub struct Pending {
    pub id: Id,
    pub consumer: Name,
    pub delivery: Delivery,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Delivery {
    /// When the entry was last delivered.
    pub time: Timestamp,
    pub count: u64,
}

#[derive(Clone)]
pub struct Consumer {
    pub name: Name,
    /// When it last tried to read or claim.
    pub seen_time: Timestamp,
    /// When it last took on an entry. Replies and RDB files have -1 for never.
    pub active_time: Option<Timestamp>,
    pub(super) pending: Tree<Id>,
}

macro_rules! keyed_by_name {
    ($($item:ty),*) => {$(
        impl Item for $item {
            type Key = Name;

            fn key(&self) -> Name {
                self.name.clone()
            }

            fn with_key<R>(&self, read: impl FnOnce(&Name) -> R) -> R {
                read(&self.name)
            }
        }
    )*};
}
keyed_by_name!(Group, Consumer);

impl Item for Pending {
    type Key = Id;

    fn key(&self) -> Id {
        self.id
    }
}

impl Item for Id {
    type Key = Id;

    fn key(&self) -> Id {
        *self
    }
}

pub(super) fn find_named<'a, T: Item<Key = Name>>(tree: &'a Tree<T>, name: &[u8]) -> Option<&'a T> {
    tree.find_by(|key| (**key).cmp(name))
}

/// Calls `edit` with the item called `name`. Nothing is copied if there is none.
pub(super) fn edit_named<T: Item<Key = Name>, R>(
    tree: &mut Tree<T>,
    name: &[u8],
    edit: impl FnOnce(&mut T) -> R,
) -> Option<R> {
    let position = tree.partition_point(|key| **key < *name);
    tree.get(position).filter(|(item, _)| item.with_key(|key| **key == *name))?;
    tree.edit(position, |item, _| edit(item))
}

fn between<T: Item<Key = Id>>(tree: &Tree<T>, ids: IdRange) -> Iter<'_, T> {
    let start = tree.partition_point(|id| id < ids.start());
    tree.range(start..tree.partition_point(|id| id <= ids.end()))
}

impl Delivery {
    pub fn first(time: Timestamp) -> Self {
        Self { time, count: 1 }
    }

    /// The delivery after this one.
    pub fn repeated(self, time: Timestamp) -> Self {
        Self { time, count: (self.count + 1).min(MAX_COUNT) }
    }
}

impl Consumer {
    pub fn pending_count(&self) -> usize {
        self.pending.weight()
    }

    /// The IDs of its pending entries within a range, in order.
    pub fn pending(&self, ids: IdRange) -> impl Iterator<Item = Id> {
        between(&self.pending, ids).copied()
    }
}

impl Group {
    pub(super) fn new(name: &[u8], position: Position) -> Self {
        Self { name: name.into(), position, pending: Tree::default(), consumers: Tree::default() }
    }

    pub fn pending_count(&self) -> usize {
        self.pending.weight()
    }

    /// The pending entries within a range, in order.
    pub fn pending(&self, ids: IdRange) -> Iter<'_, Pending> {
        between(&self.pending, ids)
    }

    /// Those of them that one consumer has.
    pub fn pending_with(&self, consumer: &[u8], ids: IdRange) -> impl Iterator<Item = &Pending> {
        let ids = self.consumer(consumer).map(|consumer| consumer.pending(ids));
        ids.into_iter().flatten().filter_map(|id| self.find_pending(id))
    }

    /// The first pending ID that is at least `start`.
    pub fn next_pending(&self, start: Id) -> Option<Id> {
        let position = self.pending.partition_point(|id| *id < start);
        self.pending.get(position).map(|(pending, _)| pending.id)
    }

    pub fn find_pending(&self, id: Id) -> Option<&Pending> {
        self.pending.find_by(|key| key.cmp(&id))
    }

    pub fn consumer_count(&self) -> usize {
        self.consumers.weight()
    }

    /// In order of name.
    pub fn consumers(&self) -> Iter<'_, Consumer> {
        self.consumers.iter()
    }

    pub fn consumer(&self, name: &[u8]) -> Option<&Consumer> {
        find_named(&self.consumers, name)
    }

    /// Whether the group has yet to be given the entry, or to acknowledge it.
    pub(super) fn needs(&self, id: Id) -> bool {
        id > self.position.last_id || self.find_pending(id).is_some()
    }

    pub(super) fn memory(&self) -> usize {
        let per_pending = size_of::<Pending>() + size_of::<Id>();
        let name = self.consumers.first().map_or(0, |consumer| consumer.name.len());
        self.name.len()
            + self.pending_count() * per_pending
            + self.consumer_count() * (size_of::<Consumer>() + name)
    }

    /// Says whether the entry was pending.
    pub(super) fn forget(&mut self, id: Id) -> bool {
        let Some(pending) = self.pending.remove_by(|key| key.cmp(&id)) else { return false };
        edit_named(&mut self.consumers, &pending.consumer, |consumer| {
            consumer.pending.remove_by(|key| key.cmp(&id))
        });
        true
    }
}

/// A group opened for writing.
pub struct GroupEditor<'a> {
    pub(super) group: &'a mut Group,
    pub(super) changed: &'a mut bool,
    pub(super) progress: Progress,
    pub entries: &'a Entries,
}

impl<'a> GroupEditor<'a> {
    pub fn view(&self) -> &Group {
        self.group
    }

    pub fn set_position(&mut self, position: Position) {
        self.group.position = position;
        *self.changed = true;
    }

    /// Says whether the consumer is new.
    pub fn add_consumer(&mut self, name: &[u8], now: Timestamp) -> bool {
        let is_new = self.group.consumer(name).is_none();
        if is_new {
            let (name, pending) = (name.into(), Tree::default());
            let consumer = Consumer { name, seen_time: now, active_time: None, pending };
            self.group.consumers.insert_in_order(consumer);
            *self.changed = true;
        }
        is_new
    }

    /// Records that a consumer is at work, and says whether it is new. The time alone is no change:
    /// it is not propagated, and wakes nobody.
    pub fn see_consumer(&mut self, name: &[u8], now: Timestamp) -> bool {
        edit_named(&mut self.group.consumers, name, |consumer| consumer.seen_time = now).is_none()
            && self.add_consumer(name, now)
    }

    /// Records that a consumer has taken on entries.
    pub fn mark_active(&mut self, name: &[u8], now: Timestamp) {
        edit_named(&mut self.group.consumers, name, |consumer| consumer.active_time = Some(now));
    }

    /// Removes a consumer with its pending entries, and gives their number.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.group.consumers.remove_by(|key| (**key).cmp(name))?;
        for id in consumer.pending.iter() {
            self.group.pending.remove_by(|key| key.cmp(id));
        }
        *self.changed = true;
        Some(consumer.pending_count())
    }

    /// Makes an entry pending with `consumer`, if that exists, whoever had it before.
    pub fn assign(&mut self, id: Id, consumer: &[u8], delivery: Delivery) {
        let group = &mut *self.group;
        let Some(name) = group.consumer(consumer).map(Consumer::key) else { return };
        if group.pending.last().is_some_and(|last| last.id >= id) {
            group.forget(id);
        }
        edit_named(&mut group.consumers, consumer, |consumer| consumer.pending.insert_in_order(id));
        group.pending.insert_in_order(Pending { id, consumer: name, delivery });
        *self.changed = true;
    }

    /// Says whether the entry was pending.
    pub fn acknowledge(&mut self, id: Id) -> bool {
        let was_pending = self.group.forget(id);
        *self.changed |= was_pending;
        was_pending
    }

    pub fn has_undelivered(&self) -> bool {
        self.entries.last().is_some_and(|last| last.id > self.group.position.last_id)
    }

    /// The entries that the group has not been given yet.
    pub fn undelivered(&self) -> impl Iterator<Item = Entry<'a>> + use<'a> {
        let entries = self.entries;
        let start = self.group.position.last_id.next();
        start.into_iter().flat_map(|start| entries.range(start..=Id::MAX))
    }

    /// Moves the group past `id`, the first of its undelivered entries.
    pub fn advance(&mut self, id: Id) {
        self.set_position(self.progress.advance(self.group.position, id));
    }
}
