//! Consumer groups. A pending entry of a group is in the list of exactly one of its consumers,
//! unless it has been released.

use super::pending::{Owner, PendingList};
use super::progress::{Position, Progress};
use super::sorted::{Name, between, edit_named, find_named, keyed_by};
use super::{Delivery, Entries, Entry, Id, IdRange, Pending};
use crate::clock::Timestamp;
use crate::pages::tree::{Item, Iter, Tree};

#[derive(Clone)]
pub struct Group {
    pub name: Name,
    pub position: Position,
    pub(super) pending: PendingList,
    pub(super) consumers: Tree<Consumer>,
}
keyed_by!(Group.name);

#[derive(Clone)]
pub struct Consumer {
    pub name: Name,
    /// When it last tried to read or claim.
    pub seen_time: Timestamp,
    /// When it last took on an entry. Replies and RDB files have -1 for never.
    pub active_time: Option<Timestamp>,
    pub(super) pending: Tree<Id>,
}
keyed_by!(Consumer.name);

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
        let (pending, consumers) = Default::default();
        Self { name: name.into(), position, pending, consumers }
    }

    pub fn pending_count(&self) -> usize {
        self.pending.len()
    }

    /// The pending entries within a range, in order.
    pub fn pending(&self, ids: IdRange) -> impl DoubleEndedIterator<Item = &Pending> {
        self.pending.range(ids)
    }

    /// Those of them that one consumer has.
    pub fn pending_with(&self, consumer: &[u8], ids: IdRange) -> impl Iterator<Item = &Pending> {
        let ids = self.consumer(consumer).map(|consumer| consumer.pending(ids));
        ids.into_iter().flatten().filter_map(|id| self.find_pending(id))
    }

    /// The first pending ID that is at least `start`.
    pub fn next_pending(&self, start: Id) -> Option<Id> {
        self.pending.next_id(start)
    }

    pub fn find_pending(&self, id: Id) -> Option<&Pending> {
        self.pending.find(id)
    }

    pub fn released_count(&self) -> usize {
        self.pending.released_count()
    }

    /// The pending entries that no consumer has, in the order of their release.
    pub fn released(&self) -> impl Iterator<Item = &Pending> {
        self.pending.ranked().take_while(|pending| pending.is_released())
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
        let name = self.consumers.first().map_or(0, |consumer| consumer.name.len());
        self.name.len()
            + self.pending.memory()
            + self.pending_count() * size_of::<Id>()
            + self.consumer_count() * (size_of::<Consumer>() + name)
    }

    /// Says whether the entry was pending.
    pub(super) fn forget(&mut self, id: Id) -> bool {
        let Some(pending) = self.pending.remove(id) else { return false };
        if let Owner(Some(name)) = pending.consumer {
            edit_named(&mut self.consumers, &name, |it| it.pending.remove_by(|key| key.cmp(&id)));
        }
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
            self.group.pending.remove(*id);
        }
        *self.changed = true;
        Some(consumer.pending_count())
    }

    /// Makes an entry pending with `consumer`, if that exists, whoever had it before.
    pub fn assign(&mut self, id: Id, consumer: &[u8], delivery: Delivery) {
        let group = &mut *self.group;
        let Some(name) = group.consumer(consumer).map(Consumer::key) else { return };
        if group.pending.last_id().is_some_and(|last| last >= id) {
            group.forget(id);
        }
        edit_named(&mut group.consumers, consumer, |consumer| consumer.pending.insert_in_order(id));
        group.pending.insert(Pending { id, consumer: Owner(Some(name)), delivery });
        *self.changed = true;
    }

    /// Makes an entry pending with no consumer, behind those that were released before.
    pub fn release(&mut self, id: Id, deliveries: u64) {
        self.group.forget(id);
        self.group.pending.insert(Pending::released(id, deliveries));
        *self.changed = true;
    }

    /// The pending entries that are still in the stream: first the released ones, and then the
    /// others from the longest idle on.
    pub fn claimable(&mut self) -> impl Iterator<Item = (&Pending, Entry<'a>)> {
        self.group.pending.rank();
        let entries = self.entries;
        self.group.pending.ranked().filter_map(|pending| Some((pending, entries.get(pending.id)?)))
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
