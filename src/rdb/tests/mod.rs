//! Values to test the codec with, and a way to compare them.

mod compression;
mod files;
mod payloads;

use fastrand::Rng;

use super::Options;
use crate::clock::Timestamp;
use crate::config::FieldExpiryFormat;
use crate::value::stream::{self, Counters, Delivery, GroupBuilder, Id, Position};
use crate::value::{Array, Editor, Stream, ValueType};
use crate::value::{Draft, Hash, Kind, Limits, List, Object, Set, Shape, SortedSet, Str};

const REDIS: Options = Options { compress: true, field_expiry: FieldExpiryFormat::Redis };
const VALKEY: Options = Options { compress: false, field_expiry: FieldExpiryFormat::Valkey };

/// A string that may be an integer of any width, nearly one, noise, or repetitive.
fn any_string(random: &mut Rng) -> Vec<u8> {
    let integer = (random.i64(..) >> random.u32(..64)).to_string();
    match random.u8(..6) {
        0 | 1 => integer.into_bytes(),
        2 => format!("0{integer}").into_bytes(),
        3 => integer.repeat(random.usize(..8)).into_bytes(),
        _ => (0..random.usize(..70)).map(|_| random.u8(..)).collect(),
    }
}

fn any_score(random: &mut Rng) -> f64 {
    let edges = [0.0, f64::INFINITY, f64::NEG_INFINITY, f64::MAX, 5e-324, 0.1];
    let score = f64::from_bits(random.u64(..));
    if score.is_nan() || random.bool() { edges[random.usize(..edges.len())] } else { score }
}

/// A value of up to `len` elements, which is one or more.
fn any_object(random: &mut Rng, key: &[u8], kind: Kind, len: usize) -> Object {
    fn drafted<S: ValueType>(shape: S, key: &[u8], fill: impl FnOnce(&mut Editor<S>)) -> Object {
        let mut draft = Draft::new(shape, key, &Limits::default());
        fill(&mut draft.edit());
        draft.finish().unwrap()
    }
    let strings: Vec<_> = (0..len).map(|_| any_string(random)).collect();
    let each = strings.iter();
    match kind {
        Kind::String => Str::object(key, &strings.concat(), None),
        Kind::List => drafted(List, key, |list| each.for_each(|element| list.push_back(element))),
        Kind::Set => drafted(Set, key, |set| each.for_each(|member| _ = set.insert(member))),
        Kind::SortedSet => drafted(SortedSet, key, |set| {
            each.for_each(|member| _ = set.insert(member, any_score(random)));
        }),
        Kind::Hash => drafted(Hash, key, |hash| {
            let expires = random.bool();
            for name in each {
                hash.set(name, &any_string(random));
                let expiry = Timestamp(random.i64(0..1 << 46));
                hash.set_expiry(name, (expires && random.bool()).then_some(expiry));
            }
        }),
        Kind::Stream => any_stream(random, key, &strings),
        Kind::Array => drafted(Array, key, |array| {
            array.seek([0, 1, u64::MAX][random.usize(..3)]);
            array.set(each.map(|value| (random.u64(..u64::MAX) >> random.u32(..64), &value[..])));
        }),
    }
}

fn any_stream(random: &mut Rng, key: &[u8], values: &[Vec<u8>]) -> Object {
    let (mut builder, mut ids) = (stream::Builder::new(&Limits::default()), vec![Id::new(0, 1)]);
    for value in values {
        let id = Id::new(ids[ids.len() - 1].millis + random.u64(1..1 << 40), random.u64(..));
        let names: &[&[u8]] = if random.u8(..4) == 0 { &[b"7"] } else { &[b"name", b""] };
        builder.entry(id, names.iter().map(|name| (*name, &value[..]))).unwrap();
        ids.push(id);
    }
    let last_id = ids[ids.len() - 1];
    if random.bool() {
        let entries_added = ids.len() as u64;
        builder.counters(Counters { last_id, max_deleted_id: ids[0], entries_added }).unwrap();
    }
    for name in 0..random.u8(..3) {
        let entries_read = random.bool().then_some(values.len() as u64);
        let mut group = GroupBuilder::new(&[name], Position { last_id, entries_read });
        for &id in &ids {
            group.pending(id, Delivery { time: Timestamp(5), count: random.u64(..99) }).unwrap();
        }
        let (first, second) = ids.split_at(random.usize(..ids.len()));
        for (name, held) in [(b"one", first), (b"two", second)] {
            let active_time = Timestamp([-1, 5, 9][random.usize(..3)]);
            group.consumer(name, Timestamp(9), active_time, held.iter().copied()).unwrap();
        }
        builder.group(group).unwrap();
    }
    builder.finish(key)
}

/// All that an object holds, whatever its layout.
fn describe(object: &Object) -> Vec<String> {
    fn lines(items: impl Iterator<Item: std::fmt::Debug>) -> Vec<String> {
        items.map(|item| format!("{item:?}")).collect()
    }
    let mut facts = match object.kind() {
        Kind::String => vec![Str::view(object).escape_ascii().to_string()],
        Kind::List => lines(List::view(object).iter().enumerate()),
        Kind::Set => lines(Set::view(object).iter()),
        Kind::SortedSet => lines(SortedSet::view(object).iter().enumerate()),
        Kind::Hash => lines(Hash::view(object).iter()),
        Kind::Array => {
            lines(Array::view(object).iter().chain([(Array::view(object).cursor, &[][..])]))
        }
        Kind::Stream => {
            let stream = Stream::view(object);
            let entries = stream.entries.iter();
            let mut facts = lines(entries.map(|entry| (entry.id, Vec::from_iter(entry.fields()))));
            facts.push(format!("{:?}", stream.counters));
            for group in stream.groups() {
                let consumers = lines(group.consumers().map(|consumer| {
                    let pending = Vec::from_iter(consumer.pending(Id::ALL));
                    (&consumer.name, consumer.seen_time, consumer.active_time, pending)
                }));
                let pending = lines(group.pending(Id::ALL));
                facts.push(format!("{:?}", (&group.name, group.position, pending, consumers)));
            }
            facts
        }
    };
    facts.sort();
    facts.push(format!("{:?}", (object.key(), object.kind(), object.expiry())));
    facts
}
