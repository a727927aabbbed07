//! What a stream remembers of idempotent producers: for each, the entries that it added last, by
//! the idempotent ID (iid) that it gave them.
//!
//! A producer's iids are forgotten in the order in which they came. One expires when the time in
//! its entry's ID is `Retention::seconds` old, which every server works out alike, so expiry is not
//! propagated. Look-ups pass over what has expired, and writes free it.

use std::ops::RangeInclusive;

use super::Id;
use super::progress::MAX_COUNT;
use super::sorted::{Name, edit_named, find_named, keyed_by};
use crate::clock::Timestamp;
use crate::pages::tree::{Iter, Tree};
use crate::value::Limits;

/// A write adds one producer at most, so a sweep of two keeps ahead of the writes.
const SWEPT_PER_WRITE: usize = 2;
/// An iid that is recorded for an old entry still lasts this long, as it may in Redis.
const GRACE_MILLIS: i64 = 999;
/// How many producers an estimate of memory looks at.
const SAMPLED_PRODUCERS: usize = 16;

/// For how long a stream remembers iids, and how many for each producer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Retention {
    pub seconds: u32,
    pub max_size: u16,
}

impl Retention {
    pub const SECONDS: RangeInclusive<u32> = 1..=86_400;
    pub const MAX_SIZE: RangeInclusive<u16> = 1..=10_000;

    /// The last moment at which the iid of the entry `id` is remembered.
    pub fn expiry(self, id: Id) -> Timestamp {
        let added = Timestamp(id.millis.try_into().unwrap_or(i64::MAX));
        added.plus_millis(i64::from(self.seconds) * 1000 - 1)
    }
}

impl From<&Limits> for Retention {
    fn from(limits: &Limits) -> Self {
        Self { seconds: limits.stream_idmp_seconds, max_size: limits.stream_idmp_size }
    }
}

/// An iid, and the entry that was added under it.
#[derive(Clone, Debug, PartialEq)]
pub struct Remembered {
    pub iid: Name,
    pub id: Id,
    /// It does not expire before this.
    grace: Timestamp,
}
keyed_by!(Remembered.iid);

impl Remembered {
    fn is_due(&self, retention: Retention, now: Timestamp) -> bool {
        retention.expiry(self.id).max(self.grace) < now
    }
}

#[derive(Clone)]
pub struct Producer {
    pub name: Name,
    /// Oldest first. It is reached by position only.
    by_age: Tree<Remembered>,
    by_iid: Tree<Remembered>,
}
keyed_by!(Producer.name);

impl Producer {
    pub(super) fn new(name: &[u8]) -> Self {
        Self { name: name.into(), by_age: Tree::default(), by_iid: Tree::default() }
    }

    pub fn count(&self) -> usize {
        self.by_age.weight()
    }

    /// Oldest first, with those that have expired and are yet to be freed.
    pub fn remembered(&self) -> Iter<'_, Remembered> {
        self.by_age.iter()
    }

    pub(super) fn find(&self, iid: &[u8]) -> Option<&Remembered> {
        find_named(&self.by_iid, iid)
    }

    pub(super) fn push(&mut self, iid: &[u8], id: Id, grace: Timestamp) {
        let remembered = Remembered { iid: iid.into(), id, grace };
        self.by_iid.insert_in_order(remembered.clone());
        self.by_age.insert(self.count(), remembered);
    }

    fn forget_oldest(&mut self) {
        if let Some(oldest) = self.by_age.remove(0) {
            self.by_iid.remove_by(|iid| iid.cmp(&oldest.iid));
        }
    }

    fn expired(&self, retention: Retention, now: Timestamp) -> impl Iterator<Item = &Remembered> {
        self.remembered().take_while(move |it| it.is_due(retention, now))
    }

    fn memory(&self) -> usize {
        let iid = self.by_age.last().map_or(0, |remembered| remembered.iid.len());
        self.name.len() + self.by_age.footprint() + self.by_iid.footprint() + self.count() * iid
    }
}

/// The idempotent writes of a stream's whole life.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct IidCounts {
    pub added: u64,
    pub duplicates: u64,
}

#[derive(Clone, Default)]
struct History {
    producers: Tree<Producer>,
    counts: IidCounts,
    /// The position of the producer that the sweep comes to next.
    sweep: usize,
}

#[derive(Clone)]
pub struct Producers {
    retention: Retention,
    /// Absent while the stream is plain.
    history: Option<Box<History>>,
}

impl Producers {
    pub(super) fn plain(limits: &Limits) -> Self {
        Self { retention: limits.into(), history: None }
    }

    /// They are plain if they say nothing that the directives do not.
    pub(super) fn new(
        retention: Retention,
        producers: Tree<Producer>,
        counts: IidCounts,
        limits: &Limits,
    ) -> Self {
        let is_unused = producers.weight() == 0 && counts == IidCounts::default();
        let is_plain = is_unused && retention == limits.into();
        let history = (!is_plain).then(|| Box::new(History { producers, counts, sweep: 0 }));
        Self { retention, history }
    }

    /// A plain stream has had no idempotent write, and has its retention from the directives. So
    /// none of this is worth storing.
    pub fn is_plain(&self) -> bool {
        self.history.is_none()
    }

    pub fn retention(&self) -> Retention {
        self.retention
    }

    pub fn counts(&self) -> IidCounts {
        self.history.as_ref().map(|history| history.counts).unwrap_or_default()
    }

    /// In order of name.
    pub fn iter(&self) -> impl Iterator<Item = &Producer> {
        self.history.iter().flat_map(|history| history.producers.iter())
    }

    /// For each producer that has iids which have not expired, how many.
    pub fn live_counts(&self, now: Timestamp) -> impl Iterator<Item = usize> {
        let live = move |it: &Producer| it.count() - it.expired(self.retention, now).count();
        self.iter().map(live).filter(|count| *count > 0)
    }

    /// The entry that a producer has added under `iid`, unless that is forgotten by `now`.
    pub fn find(&self, name: &[u8], iid: &[u8], now: Timestamp) -> Option<Id> {
        let producer = find_named(&self.history.as_ref()?.producers, name)?;
        let found = producer.find(iid)?;
        let is_expired = found.is_due(self.retention, now)
            && producer.expired(self.retention, now).any(|it| it == found);
        (!is_expired).then_some(found.id)
    }

    /// Another retention forgets every iid. Says whether anything has changed.
    pub(super) fn set_retention(&mut self, retention: Retention, limits: &Limits) -> bool {
        let new = Self::new(retention, Tree::default(), self.counts(), limits);
        // A plain stream keeps the retention that it has only until it is loaded again.
        let is_change = retention != self.retention || (self.is_plain() && !new.is_plain());
        if is_change {
            *self = new;
        }
        is_change
    }

    pub(super) fn remember(&mut self, name: &[u8], iid: &[u8], id: Id, now: Timestamp) {
        let (retention, history) = (self.retention, self.history.get_or_insert_default());
        history.counts.added = (history.counts.added + 1).min(MAX_COUNT);
        if find_named(&history.producers, name).is_none() {
            history.producers.insert_in_order(Producer::new(name));
        }
        edit_named(&mut history.producers, name, |producer| {
            (0..producer.expired(retention, now).count()).for_each(|_| producer.forget_oldest());
            // If the iid is here, a primary whose clock is ahead has forgotten all up to it.
            while producer.count() >= retention.max_size.into() || producer.find(iid).is_some() {
                producer.forget_oldest();
            }
            producer.push(iid, id, now.plus_millis(GRACE_MILLIS));
        });
    }

    pub(super) fn count_duplicate(&mut self) {
        if let Some(history) = &mut self.history {
            history.counts.duplicates = (history.counts.duplicates + 1).min(MAX_COUNT);
        }
    }

    /// Frees the expired iids of the next few producers, and a producer that has no others.
    pub(super) fn sweep(&mut self, now: Timestamp) {
        let Some(History { producers, sweep, .. }) = self.history.as_deref_mut() else { return };
        for _ in 0..SWEPT_PER_WRITE.min(producers.weight()) {
            *sweep = if *sweep < producers.weight() { *sweep } else { 0 };
            let Some((producer, _)) = producers.get(*sweep) else { return };
            let expired = producer.expired(self.retention, now).count();
            if expired == producer.count() {
                producers.remove(*sweep);
                continue;
            }
            if expired > 0 {
                producers.edit(*sweep, |it, _| (0..expired).for_each(|_| it.forget_oldest()));
            }
            *sweep += 1;
        }
    }

    pub(super) fn memory(&self) -> usize {
        let Some(History { producers, .. }) = self.history.as_deref() else { return 0 };
        let sampled = producers.weight().clamp(1, SAMPLED_PRODUCERS);
        let sample: usize = producers.iter().take(sampled).map(Producer::memory).sum();
        size_of::<History>() + producers.footprint() + sample * producers.weight() / sampled
    }
}
