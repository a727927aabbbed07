//! Puts a stream together from parts that a file supplies, and refuses those that contradict each
//! other. The calls come in the order of an RDB value:
//!
//! 1. `Builder::entry` for each entry that is not deleted, and then `Builder::counters`.
//! 2. For each group a `GroupBuilder`: `pending` for each pending entry, `consumer` for each
//!    consumer, and then `Builder::group`. Type 15 takes `Builder::estimate_entries_read`.
//! 3. `Builder::finish`.

use std::collections::BTreeMap;

use super::progress::MAX_COUNT;
use super::{Consumer, Counters, Delivery, Group, Id, Name, Paged, Pairs, Pending, Position};
use crate::clock::Timestamp;
use crate::pages::Entry;
use crate::pages::tree::Tree;
use crate::value::{Holds, Limits, stored};

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Inconsistency {
    #[error("stream entry {0} is out of order")]
    EntryOutOfOrder(Id),
    #[error("a stream's last ID is below that of its entry {0}")]
    LastIdTooLow(Id),
    #[error("a stream has more entries than were ever added to it")]
    TooFewAdded,
    #[error("a stream has two consumer groups of one name")]
    DuplicateGroup,
    #[error("a consumer group has two consumers of one name")]
    DuplicateConsumer,
    #[error("entry {0} is pending twice in one consumer group")]
    DuplicatePending(Id),
    #[error("a consumer holds entry {0}, which is not pending or belongs to another")]
    NotPending(Id),
    #[error("pending entry {0} has no consumer")]
    NoConsumer(Id),
}

pub struct Builder {
    stream: Paged,
    limits: Limits,
}

impl Builder {
    pub fn new(limits: &Limits) -> Self {
        Self { stream: Paged::default(), limits: *limits }
    }

    /// The number of entries so far.
    pub fn len(&self) -> usize {
        self.stream.entries.len()
    }

    pub fn entry<'a>(&mut self, id: Id, pairs: impl Pairs<'a>) -> Result<(), Inconsistency> {
        let Paged { entries, counters, .. } = &mut self.stream;
        if !entries.is_empty() && id <= counters.last_id {
            return Err(Inconsistency::EntryOutOfOrder(id));
        }
        entries.push(id, pairs, &self.limits);
        counters.last_id = id;
        counters.entries_added = entries.len() as u64;
        Ok(())
    }

    /// The first ID is not asked for, since it follows from the entries.
    pub fn counters(&mut self, counters: Counters) -> Result<(), Inconsistency> {
        if let Some(last) = self.stream.entries.last().filter(|last| last.id > counters.last_id) {
            return Err(Inconsistency::LastIdTooLow(last.id));
        }
        if counters.entries_added < self.len() as u64 {
            return Err(Inconsistency::TooFewAdded);
        }
        let entries_added = counters.entries_added.min(MAX_COUNT);
        self.stream.counters = Counters { entries_added, ..counters };
        Ok(())
    }

    /// What Redis assumes of a group that is at `last_id` and has no count of its own.
    pub fn estimate_entries_read(&self, last_id: Id) -> Option<u64> {
        self.stream.progress().estimate_entries_read(last_id)
    }

    pub fn group(&mut self, builder: GroupBuilder) -> Result<(), Inconsistency> {
        let GroupBuilder { mut group, deliveries } = builder;
        if self.stream.group(&group.name).is_some() {
            return Err(Inconsistency::DuplicateGroup);
        }
        for (id, (delivery, consumer)) in deliveries {
            let consumer = consumer.ok_or(Inconsistency::NoConsumer(id))?;
            group.pending.insert_in_order(Pending { id, consumer, delivery });
        }
        self.stream.groups.insert_in_order(group);
        Ok(())
    }

    pub fn finish<L: Holds<Paged>>(self, key: &[u8]) -> Entry<L> {
        stored::large(key, None, self.stream)
    }
}

pub struct GroupBuilder {
    group: Group,
    deliveries: BTreeMap<Id, (Delivery, Option<Name>)>,
}

impl GroupBuilder {
    /// A count of entries read that is negative as an `i64`, like a file's -1, means unknown.
    pub fn new(name: &[u8], position: Position) -> Self {
        let entries_read = position.entries_read.filter(|read| *read <= MAX_COUNT);
        let group = Group::new(name, Position { entries_read, ..position });
        Self { group, deliveries: BTreeMap::new() }
    }

    pub fn pending(&mut self, id: Id, delivery: Delivery) -> Result<(), Inconsistency> {
        let delivery = Delivery { count: delivery.count.min(MAX_COUNT), ..delivery };
        match self.deliveries.insert(id, (delivery, None)) {
            Some(_) => Err(Inconsistency::DuplicatePending(id)),
            None => Ok(()),
        }
    }

    /// An active time of -1 means never. The forms that have none (15 and 19) take the seen time.
    pub fn consumer(
        &mut self,
        name: &[u8],
        seen_time: Timestamp,
        active_time: Timestamp,
        ids: impl IntoIterator<Item = Id>,
    ) -> Result<(), Inconsistency> {
        if self.group.consumer(name).is_some() {
            return Err(Inconsistency::DuplicateConsumer);
        }
        let (name, mut pending) = (Name::from(name), Tree::default());
        for id in ids {
            match self.deliveries.get_mut(&id) {
                Some((_, owner @ None)) => *owner = Some(name.clone()),
                _ => return Err(Inconsistency::NotPending(id)),
            }
            pending.insert_in_order(id);
        }
        let active_time = Some(active_time).filter(|time| time.0 != -1);
        self.group.consumers.insert_in_order(Consumer { name, seen_time, active_time, pending });
        Ok(())
    }
}
