//! Puts a stream together from parts that a file supplies, and refuses those that contradict each
//! other. The calls come in the order of an RDB value:
//!
//! 1. `Builder::entry` for each entry that is not deleted, and then `Builder::counters`.
//! 2. For each group a `GroupBuilder`: `pending` for each pending entry, `consumer` for each
//!    consumer, `released` for each entry that is, and then `Builder::group`. Type 15 takes
//!    `Builder::estimate_entries_read`.
//! 3. `Builder::producers`, if the form has them.
//! 4. `Builder::finish`.

use std::collections::BTreeMap;

use super::pending::Owner;
use super::producers::Producer;
use super::sorted::find_named;
use super::{Consumer, Counters, Delivery, Group, Id, IidCounts, MAX_COUNT, Name, Paged, Pairs};
use super::{Pending, Position, Producers, Retention};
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
    #[error("entry {0} is released, but is not pending, has a consumer or is released twice")]
    NotReleasable(Id),
    #[error("a stream's IDMP duration or maximum size is out of range")]
    BadRetention,
    #[error("a stream has a producer or an idempotent ID that is empty or comes twice")]
    BadProducer,
    #[error("a producer has more idempotent IDs than its stream allows")]
    TooManyIids,
}

pub struct Builder {
    stream: Paged,
    limits: Limits,
}

impl Builder {
    pub fn new(limits: &Limits) -> Self {
        Self { stream: Paged::new(limits), limits: *limits }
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
        let GroupBuilder { mut group, deliveries, released } = builder;
        if self.stream.group(&group.name).is_some() {
            return Err(Inconsistency::DuplicateGroup);
        }
        for (id, (delivery, consumer)) in deliveries {
            let consumer = consumer.ok_or(Inconsistency::NoConsumer(id))?;
            group.pending.insert(Pending { id, consumer: Owner(Some(consumer)), delivery });
        }
        released.into_iter().for_each(|pending| group.pending.insert(pending));
        self.stream.groups.insert_in_order(group);
        Ok(())
    }

    pub fn producers(&mut self, builder: ProducersBuilder, counts: IidCounts) {
        let ProducersBuilder { retention, producers } = builder;
        let [added, duplicates] = [counts.added, counts.duplicates].map(|it| it.min(MAX_COUNT));
        let counts = IidCounts { added, duplicates };
        self.stream.producers = Producers::new(retention, producers, counts, &self.limits);
    }

    pub fn finish<L: Holds<Paged>>(self, key: &[u8]) -> Entry<L> {
        stored::large(key, None, self.stream)
    }
}

pub struct GroupBuilder {
    group: Group,
    deliveries: BTreeMap<Id, (Delivery, Option<Name>)>,
    released: Vec<Pending>,
}

impl GroupBuilder {
    /// A count of entries read that is negative as an `i64`, like a file's -1, means unknown.
    pub fn new(name: &[u8], position: Position) -> Self {
        let entries_read = position.entries_read.filter(|read| *read <= MAX_COUNT);
        let group = Group::new(name, Position { entries_read, ..position });
        Self { group, deliveries: BTreeMap::new(), released: Vec::new() }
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

    /// In the order of their release.
    pub fn released(&mut self, id: Id) -> Result<(), Inconsistency> {
        let Some((delivery, None)) = self.deliveries.remove(&id) else {
            return Err(Inconsistency::NotReleasable(id));
        };
        self.released.push(Pending::released(id, delivery.count));
        Ok(())
    }
}

pub struct ProducersBuilder {
    retention: Retention,
    producers: Tree<Producer>,
}

impl ProducersBuilder {
    pub fn new(seconds: u64, max_size: u64) -> Result<Self, Inconsistency> {
        let seconds = seconds.try_into().ok().filter(|it| Retention::SECONDS.contains(it));
        let max_size = max_size.try_into().ok().filter(|it| Retention::MAX_SIZE.contains(it));
        let (seconds, max_size) = seconds.zip(max_size).ok_or(Inconsistency::BadRetention)?;
        Ok(Self { retention: Retention { seconds, max_size }, producers: Tree::default() })
    }

    /// Takes its iids oldest first, each with the ID of its entry.
    pub fn producer(&mut self, name: &[u8], iids: &[(Vec<u8>, Id)]) -> Result<(), Inconsistency> {
        if name.is_empty() || find_named(&self.producers, name).is_some() {
            return Err(Inconsistency::BadProducer);
        }
        if iids.len() > self.retention.max_size.into() {
            return Err(Inconsistency::TooManyIids);
        }
        let mut producer = Producer::new(name);
        for (iid, id) in iids {
            if iid.is_empty() || producer.find(iid).is_some() {
                return Err(Inconsistency::BadProducer);
            }
            producer.push(iid, *id, Timestamp(0));
        }
        self.producers.insert_in_order(producer);
        Ok(())
    }
}
