//! A group's pending list: the entries that it has delivered and that nobody has acknowledged.

use std::ops::Deref;

use super::progress::MAX_COUNT;
use super::sorted::{Name, between};
use super::{Id, IdRange};
use crate::clock::Timestamp;
use crate::pages::tree::{Item, Tree};

/// An entry that has been delivered and not acknowledged. It may since have been deleted.
#[derive(Clone, Debug, PartialEq)]
pub struct Pending {
    pub id: Id,
    pub consumer: Owner,
    pub delivery: Delivery,
}

/// The consumer that has a pending entry, or none once the entry is released. As bytes, none is
/// the empty name, which is how replies show it.
#[derive(Clone, Debug, PartialEq)]
pub struct Owner(pub Option<Name>);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Delivery {
    /// When the entry was last delivered.
    pub time: Timestamp,
    pub count: u64,
}

impl Pending {
    pub(super) fn released(id: Id, count: u64) -> Self {
        Self { id, consumer: Owner(None), delivery: Delivery { time: Timestamp(0), count } }
    }

    /// Whether `XNACK` has taken it from its consumer.
    pub fn is_released(&self) -> bool {
        self.consumer.0.is_none()
    }
}

impl Deref for Owner {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.0.as_deref().unwrap_or_default()
    }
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

/// Released entries rank first, and the others by their time of delivery. The serial number keeps
/// equals in their order of arrival.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    delivered: Option<Timestamp>,
    serial: u64,
}

#[derive(Clone)]
struct Listed {
    pending: Pending,
    serial: u64,
}

#[derive(Clone)]
struct Ranked {
    rank: Rank,
    id: Id,
}

impl Listed {
    fn ranked(&self) -> Ranked {
        let Self { pending, serial } = self;
        let delivered = (!pending.is_released()).then_some(pending.delivery.time);
        Ranked { rank: Rank { delivered, serial: *serial }, id: pending.id }
    }
}

impl Item for Listed {
    type Key = Id;

    fn key(&self) -> Id {
        self.pending.id
    }
}

impl Item for Ranked {
    type Key = Rank;

    fn key(&self) -> Rank {
        self.rank
    }
}

#[derive(Clone, Default)]
pub(super) struct PendingList {
    by_id: Tree<Listed>,
    /// Most groups never need this order, so it is kept only from the first call of `rank`. A
    /// released entry always has it.
    by_rank: Option<Box<Tree<Ranked>>>,
    last_serial: u64,
}

impl PendingList {
    pub fn len(&self) -> usize {
        self.by_id.weight()
    }

    pub fn range(&self, ids: IdRange) -> impl DoubleEndedIterator<Item = &Pending> {
        between(&self.by_id, ids).map(|listed| &listed.pending)
    }

    /// The first ID that is at least `start`.
    pub fn next_id(&self, start: Id) -> Option<Id> {
        let position = self.by_id.partition_point(|id| *id < start);
        self.by_id.get(position).map(|(listed, _)| listed.key())
    }

    pub fn last_id(&self) -> Option<Id> {
        self.by_id.last().map(Listed::key)
    }

    pub fn find(&self, id: Id) -> Option<&Pending> {
        self.by_id.find_by(|key| key.cmp(&id)).map(|listed| &listed.pending)
    }

    /// Adds an entry that is not in the list.
    pub fn insert(&mut self, pending: Pending) {
        if pending.is_released() {
            self.rank();
        }
        self.last_serial += 1;
        let listed = Listed { pending, serial: self.last_serial };
        if let Some(by_rank) = &mut self.by_rank {
            by_rank.insert_in_order(listed.ranked());
        }
        self.by_id.insert_in_order(listed);
    }

    pub fn remove(&mut self, id: Id) -> Option<Pending> {
        let listed = self.by_id.remove_by(|key| key.cmp(&id))?;
        if let Some(by_rank) = &mut self.by_rank {
            let rank = listed.ranked().rank;
            by_rank.remove_by(|key| key.cmp(&rank));
        }
        Some(listed.pending)
    }

    /// Keeps the entries in order of rank too, from now on.
    pub fn rank(&mut self) {
        self.by_rank.get_or_insert_with(|| {
            let mut by_rank = Box::<Tree<_>>::default();
            self.by_id.iter().for_each(|listed| by_rank.insert_in_order(listed.ranked()));
            by_rank
        });
    }

    /// The entries in order of rank, if that is kept.
    pub fn ranked(&self) -> impl Iterator<Item = &Pending> {
        self.by_rank.iter().flat_map(|tree| tree.iter()).filter_map(|ranked| self.find(ranked.id))
    }

    pub fn released_count(&self) -> usize {
        let by_rank = self.by_rank.as_ref();
        by_rank.map_or(0, |tree| tree.partition_point(|rank| rank.delivered.is_none()))
    }

    pub fn memory(&self) -> usize {
        let ranked = self.by_rank.as_ref().map_or(0, |tree| tree.weight());
        self.len() * size_of::<Listed>() + ranked * size_of::<Ranked>()
    }
}
