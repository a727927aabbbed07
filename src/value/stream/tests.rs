//! Streams against a plain model, with frozen views taken along the way.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::pending::Owner;
use super::*;
use crate::clock::Timestamp;
use crate::value::{Kind, Large, Limits, Object};

type Fields = Vec<(Vec<u8>, Vec<u8>)>;

const GROUP: &[u8] = b"group";
const CONSUMERS: [&[u8]; 3] = [b"", b"a", b"b"];
const START: Position = Position { last_id: Id::MIN, entries_read: None };
const DELIVERY: Delivery = Delivery { time: Timestamp(5), count: 2 };

#[derive(Clone, Default)]
struct Model {
    entries: BTreeMap<Id, Fields>,
    pending: BTreeMap<Id, Pending>,
    /// The pending IDs, from the one that was delivered or released first.
    arrivals: Vec<Id>,
    counters: Counters,
}

fn pairs(fields: &Fields) -> impl Pairs<'_> {
    fields.iter().map(|(name, value)| (&name[..], &value[..]))
}

fn owned(entry: Entry) -> (Id, Fields) {
    (entry.id, entry.fields().map(|(name, value)| (name.to_vec(), value.to_vec())).collect())
}

fn random_fields(random: &mut Rng) -> Fields {
    let count = [2, 2, 2, 1, 3][random.usize(..5)];
    let field = |index| {
        let name = vec![if random.u8(..8) == 0 { b'x' } else { b'a' + index }];
        let len = if random.u8(..8) == 0 { random.usize(50..200) } else { random.usize(..4) };
        (name, vec![random.u8(..); len])
    };
    (0..count).map(field).collect()
}

impl Model {
    /// An ID that is, was or nearly was in the stream.
    fn some_id(&self, random: &mut Rng) -> Id {
        let first = self.entries.keys().next().map_or(0, |id| id.millis.saturating_sub(3));
        Id::new(random.u64(first..=self.counters.last_id.millis + 1), random.u64(..2))
    }

    fn step(&mut self, stream: &mut Editor<Large>, random: &mut Rng) {
        let (id, consumer) = (self.some_id(random), CONSUMERS[random.usize(..3)]);
        let references = [References::Keep, References::Delete][random.usize(..2)];
        match random.u8(..100) {
            0..55 => {
                let last = self.counters.last_id;
                let id = last.next().unwrap().max(Id::new(last.millis + random.u64(..3), 0));
                let fields = random_fields(random);
                stream.add(id, pairs(&fields), Timestamp(0));
                self.entries.insert(id, fields);
                self.counters.last_id = id;
                self.counters.entries_added += 1;
            }
            55..70 => {
                let existed = self.remove(id, references);
                assert_eq!(stream.delete(id, references) == Deletion::Deleted, existed);
                if existed {
                    self.counters.max_deleted_id = self.counters.max_deleted_id.max(id);
                }
            }
            70..73 => self.trim(stream, references, random),
            73..85 => {
                let delivery =
                    Delivery { time: Timestamp(random.i64(-2..3)), count: random.u64(..9) };
                stream.edit_group(GROUP, |group| {
                    group.see_consumer(consumer, Timestamp(1));
                    group.assign(id, consumer, delivery);
                });
                self.add_pending(Pending { id, consumer: Owner(Some(consumer.into())), delivery });
            }
            85..90 => {
                stream.edit_group(GROUP, |group| group.release(id, 7));
                self.add_pending(Pending::released(id, 7));
            }
            90..99 => {
                let was_pending = stream.edit_group(GROUP, |group| group.acknowledge(id));
                assert_eq!(was_pending, Some(self.pending.remove(&id).is_some()));
            }
            _ => {
                stream.edit_group(GROUP, |group| group.remove_consumer(consumer));
                self.pending.retain(|_, it| it.consumer.0.as_deref() != Some(consumer));
            }
        }
    }

    fn add_pending(&mut self, pending: Pending) {
        self.arrivals.retain(|id| *id != pending.id);
        self.arrivals.push(pending.id);
        self.pending.insert(pending.id, pending);
    }

    fn by_arrival(&self) -> impl Iterator<Item = &Pending> {
        self.arrivals.iter().filter_map(|id| self.pending.get(id))
    }

    fn check_claimable(&self, stream: &mut Editor<Large>) {
        let kept = self.by_arrival().filter(|it| self.entries.contains_key(&it.id));
        let mut expected = Vec::from_iter(kept);
        expected.sort_by_key(|it| (!it.is_released(), it.delivery.time));
        stream.edit_group(GROUP, |group| assert!(group.claimable().map(|it| it.0).eq(expected)));
    }

    fn remove(&mut self, id: Id, references: References) -> bool {
        if references == References::Delete {
            self.pending.remove(&id);
        }
        self.entries.remove(&id).is_some()
    }

    fn trim(&mut self, stream: &mut Editor<Large>, references: References, random: &mut Rng) {
        let due = random.usize(..=self.entries.len().min(20));
        let threshold = match self.entries.keys().nth(due) {
            Some(id) if random.bool() => Threshold::MinId(*id),
            _ => Threshold::MaxLen(self.entries.len() - due),
        };
        let budget = random.bool().then(|| random.usize(..30));
        let count = stream.trim(Trim { threshold, budget, references }).count;
        assert!(budget.map_or(count == due, |budget| count <= due.min(budget)));
        for id in self.entries.keys().copied().take(count).collect::<Vec<_>>() {
            self.remove(id, references);
        }
    }

    fn check(&self, stream: &Paged, random: &mut Rng) {
        assert_eq!(stream.counters, self.counters);
        assert_eq!(stream.entries.len(), self.entries.len());
        assert!(stream.entries.iter().map(owned).eq(self.entries.clone()));
        assert_eq!(stream.first_id(), self.entries.keys().next().copied().unwrap_or(Id::MIN));
        assert_eq!(stream.entries.last().map(|it| it.id), self.entries.keys().last().copied());
        for _ in 0..10 {
            let ids = self.some_id(random)..=self.some_id(random);
            let expected = self.entries.keys().copied().filter(|id| ids.contains(id));
            assert!(stream.entries.range(ids.clone()).map(|it| it.id).eq(expected.clone()));
            assert!(stream.entries.range(ids.clone()).rev().map(|it| it.id).eq(expected.rev()));
            let found = stream.entries.get(*ids.end()).map(|entry| owned(entry).1);
            assert_eq!(found.as_ref(), self.entries.get(ids.end()));
        }
        let group = stream.group(GROUP).unwrap();
        assert!(group.pending(Id::ALL).eq(self.pending.values()));
        assert!(group.released().eq(self.by_arrival().filter(|it| it.is_released())));
        assert_eq!(group.released_count(), group.released().count());
        for name in CONSUMERS {
            let held = group.consumer(name).into_iter().flat_map(|it| it.pending(Id::ALL));
            let expected =
                self.pending.values().filter(|it| it.consumer.0.as_deref() == Some(name));
            assert!(held.eq(expected.map(|it| it.id)));
        }
    }
}

fn rebuilt(stream: &Paged) -> Result<Object, Inconsistency> {
    let mut builder = Builder::new(&Limits::default());
    stream.entries.iter().try_for_each(|entry| builder.entry(entry.id, entry.fields()))?;
    builder.counters(stream.counters)?;
    for group in stream.groups() {
        let mut copy = GroupBuilder::new(&group.name, group.position);
        group.pending(Id::ALL).try_for_each(|it| copy.pending(it.id, it.delivery))?;
        for it in group.consumers() {
            copy.consumer(&it.name, it.seen_time, Timestamp(-1), it.pending(Id::ALL))?;
        }
        group.released().try_for_each(|it| copy.released(it.id))?;
        builder.group(copy)?;
    }
    Ok(builder.finish(b"copy"))
}

#[test]
fn a_stream_its_frozen_views_and_their_rebuilt_copies_match_the_model() {
    for (seed, (entries, bytes)) in (0..).zip([(1, 0), (3, 0), (100, 4096), (0, 300), (0, 0)]) {
        let limits =
            Limits { stream_node_entries: entries, stream_node_bytes: bytes, ..Limits::default() };
        let (mut random, mut model) = (Rng::with_seed(seed), Model::default());
        let (mut object, mut changed) = (Object::empty(b"key", Kind::Stream), false);
        let mut frozen = Vec::new();
        for step in 0..3000 {
            let mut stream = Stream::edit(Slot::new(&mut object, &limits, &mut changed));
            stream.add_group(GROUP, START);
            model.step(&mut stream, &mut random);
            if step < 30 || step % 300 == 0 {
                model.check_claimable(&mut stream);
                frozen.push((object.clone(), model.clone()));
            }
        }
        for (object, model) in frozen.into_iter().chain([(object, model)]) {
            model.check(Stream::view(&object), &mut random);
            model.check(Stream::view(&rebuilt(Stream::view(&object)).unwrap()), &mut random);
        }
    }
}

fn counters(last_id: Id, entries_added: u64) -> Counters {
    Counters { last_id, max_deleted_id: Id::MIN, entries_added }
}

fn with_entries(millis: &[u64]) -> Result<Builder, Inconsistency> {
    let (mut builder, fields) = (Builder::new(&Limits::default()), vec![(vec![1], vec![2])]);
    millis.iter().try_for_each(|millis| builder.entry(Id::new(*millis, 0), pairs(&fields)))?;
    Ok(builder)
}

#[test]
fn the_builder_refuses_entries_and_counters_that_disagree() {
    let (one, two) = (Id::new(1, 0), Id::new(2, 0));
    assert_eq!(with_entries(&[2, 1]).err(), Some(Inconsistency::EntryOutOfOrder(one)));
    assert_eq!(with_entries(&[1, 1]).err(), Some(Inconsistency::EntryOutOfOrder(one)));
    let mut builder = with_entries(&[1, 2]).unwrap();
    assert_eq!(builder.counters(counters(one, 2)), Err(Inconsistency::LastIdTooLow(two)));
    assert_eq!(builder.counters(counters(two, 1)), Err(Inconsistency::TooFewAdded));
}

#[test]
fn the_builder_gives_each_pending_entry_one_consumer_and_each_name_one_owner() {
    let (id, time) = (Id::new(1, 0), Timestamp(0));
    let mut builder = Builder::new(&Limits::default());
    let with_pending = || {
        let mut group = GroupBuilder::new(GROUP, START);
        group.pending(id, DELIVERY).map(|()| group).unwrap()
    };
    assert_eq!(builder.group(with_pending()), Err(Inconsistency::NoConsumer(id)));
    assert_eq!(with_pending().pending(id, DELIVERY), Err(Inconsistency::DuplicatePending(id)));

    let mut group = with_pending();
    group.consumer(b"a", time, time, [id]).unwrap();
    assert_eq!(group.consumer(b"a", time, time, []), Err(Inconsistency::DuplicateConsumer));
    for id in [id, Id::MAX] {
        assert_eq!(group.consumer(b"b", time, time, [id]), Err(Inconsistency::NotPending(id)));
    }
    builder.group(group).unwrap();
    assert_eq!(builder.group(GroupBuilder::new(GROUP, START)), Err(Inconsistency::DuplicateGroup));
}

#[test]
fn entries_read_is_estimated_only_at_the_ends_of_an_old_stream() {
    let mut builder = with_entries(&[5, 6, 7]).unwrap();
    builder.counters(counters(Id::new(7, 0), 3)).unwrap();
    let estimates = [0, 5, 6, 7, 8].map(|millis| builder.estimate_entries_read(Id::new(millis, 0)));
    assert_eq!(estimates, [Some(0), Some(1), None, Some(3), None]);
}

const RETENTION: Retention = Retention { seconds: 1, max_size: 3 };

fn producers() -> Producers {
    Producers::new(RETENTION, Tree::default(), IidCounts::default(), &Limits::default())
}

#[test]
fn an_iid_is_forgotten_at_its_age_and_a_frozen_view_keeps_it() {
    let (mut producers, id) = (producers(), Id::new(5000, 0));
    producers.remember(b"p", b"a", id, Timestamp(5000));
    let frozen = producers.clone();
    assert_eq!(
        [5999, 6000].map(|now| producers.find(b"p", b"a", Timestamp(now))),
        [Some(id), None]
    );
    assert_eq!([5999, 6000].map(|now| producers.live_counts(Timestamp(now)).count()), [1, 0]);
    producers.sweep(Timestamp(6000));
    assert_eq!([&producers, &frozen].map(|it| it.iter().count()), [0, 1]);
}

#[test]
fn an_iid_for_an_old_entry_lasts_a_second() {
    let (mut producers, id) = (producers(), Id::new(1, 0));
    producers.remember(b"p", b"a", id, Timestamp(5000));
    let found = [5999, 6000].map(|now| producers.find(b"p", b"a", Timestamp(now)));
    assert_eq!(found, [Some(id), None]);
}

#[test]
fn an_iid_that_a_primary_records_again_takes_the_older_ones_with_it() {
    let mut producers = producers();
    for (millis, iid) in (1..).zip([b"a", b"b", b"c", b"b"]) {
        producers.remember(b"p", iid, Id::new(millis, 0), Timestamp(0));
    }
    let found = [b"a", b"b", b"c"].map(|iid| producers.find(b"p", iid, Timestamp(0)));
    assert_eq!(found, [None, Some(Id::new(4, 0)), Some(Id::new(3, 0))]);
}

#[test]
fn producers_that_never_return_do_not_pile_up() {
    let mut producers = producers();
    for millis in (0..100_000).step_by(10) {
        let (name, now) = (Rng::with_seed(millis).u64(..).to_be_bytes(), Timestamp(millis as i64));
        producers.sweep(now);
        producers.remember(&name, b"iid", Id::new(millis, 0), now);
    }
    assert_eq!(producers.live_counts(Timestamp(99_999)).count(), 100);
    assert!(producers.iter().count() < 400, "{} are kept", producers.iter().count());
}
