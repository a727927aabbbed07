//! A server's data in a form that can be compared, whatever its layout in memory.

use std::collections::BTreeMap;
use std::{fmt, iter::repeat};

use crate::clock::Timestamp;
use crate::keyspace::{DbIndex, Keyspace};
use crate::pages::KeyHash;
use crate::value::{Array, Hash, Kind, List, Object, Set, Shape, SortedSet, Str, Stream};
use crate::value::{hash::Field, sorted_set::Scored, stream::Id, stream::Pending};

type Name = (DbIndex, Vec<u8>);
/// An element or the like, and the time until which it lives.
type Part = (Vec<u8>, Timestamp);

#[derive(Clone, Default)]
pub struct Contents(BTreeMap<Name, Facts>);

impl Contents {
    pub fn of(keyspace: &Keyspace) -> Self {
        let databases = (0..).map(DbIndex).zip(keyspace.databases());
        let occupied = databases.filter(|(_, database)| !database.is_empty());
        let objects = occupied.flat_map(|(db, it)| repeat(db).zip(it.objects().iter()));
        Self(objects.map(|(db, object)| ((db, object.key().to_vec()), Facts::of(object))).collect())
    }

    /// The keys that differ, leaving out whatever has expired by `now`.
    pub fn differences(&self, other: &Self, now: Timestamp) -> Vec<Name> {
        let names = self.0.keys().chain(other.0.keys().filter(|name| !self.0.contains_key(name)));
        names.filter(|name| !self.live(name, now).eq(other.live(name, now))).cloned().collect()
    }

    fn live(&self, name: &Name, now: Timestamp) -> impl Iterator<Item = (Kind, Timestamp, &Part)> {
        let facts = self.0.get(name).filter(|facts| facts.expiry >= now);
        let parts = facts.into_iter().flat_map(|it| repeat(it).zip(&it.parts));
        let parts = parts.map(|(facts, part)| (facts.kind, facts.expiry, part));
        parts.filter(move |(_, _, (_, expiry))| *expiry >= now)
    }
}

/// What is true of one value, whatever its layout in memory.
#[derive(Clone, Debug, PartialEq)]
pub struct Facts {
    kind: Kind,
    expiry: Timestamp,
    parts: Vec<Part>,
}

impl Facts {
    pub fn of(object: &Object) -> Self {
        let lasting = |bytes: &[u8]| (bytes.to_vec(), Timestamp::NEVER);
        // The two zeros are one score. As in Redis, only a large set keeps the sign.
        let scored =
            |(member, score): Scored| lasting(&[&(score + 0.0).to_be_bytes(), member].concat());
        let field = |it: Field| (pair(it.name, it.value), it.expiry.unwrap_or(Timestamp::NEVER));
        let mut parts: Vec<_> = match object.kind() {
            Kind::String => vec![lasting(Str::view(object))],
            Kind::List => List::view(object).iter().map(lasting).collect(),
            Kind::Set => Set::view(object).iter().map(lasting).collect(),
            Kind::SortedSet => SortedSet::view(object).iter().map(scored).collect(),
            Kind::Hash => Hash::view(object).iter().map(field).collect(),
            Kind::Stream => {
                let parts = stream_parts(object).into_iter().map(|part| lasting(&part));
                parts.chain(iid_parts(object)).collect()
            }
            Kind::Array => {
                let array = Array::view(object);
                let elements = array.iter().chain([(array.cursor, &b"cursor"[..])]);
                elements.map(|(index, it)| lasting(&pair(&index.to_be_bytes(), it))).collect()
            }
        };
        if matches!(object.kind(), Kind::Set | Kind::Hash) {
            parts.sort();
        }
        Self { kind: object.kind(), expiry: object.expiry().unwrap_or(Timestamp::NEVER), parts }
    }
}

fn pair(name: &[u8], value: &[u8]) -> Vec<u8> {
    [&name.len().to_le_bytes(), name, value].concat()
}

/// All but the times at which consumers were seen, which are not propagated.
fn stream_parts(object: &Object) -> Vec<Vec<u8>> {
    let stream = Stream::view(object);
    let mut parts = vec![format!("{:?}", stream.counters).into_bytes()];
    for entry in stream.entries.iter() {
        parts.push(entry.id.text().to_vec());
        parts.extend(entry.fields().map(|(name, value)| pair(name, value)));
    }
    for group in stream.groups() {
        parts.push(pair(&group.name, format!("{:?}", group.position).as_bytes()));
        parts.extend(group.consumers().map(|consumer| consumer.name.to_vec()));
        for Pending { id, consumer, delivery } in group.pending(Id::ALL) {
            parts.push(pair(consumer, format!("{id} {delivery:?}").as_bytes()));
        }
        parts.extend(group.released().map(|pending| pending.id.text().to_vec()));
    }
    let producers = &stream.producers;
    parts.push(format!("{:?} {}", producers.retention(), producers.counts().added).into_bytes());
    parts
}

/// Each iid lives until its own time, and for as long as any that came before it.
fn iid_parts(object: &Object) -> impl Iterator<Item = Part> {
    let producers = &Stream::view(object).producers;
    producers.iter().flat_map(move |producer| {
        producer.remembered().scan(Timestamp(0), move |expiry, it| {
            *expiry = producers.retention().expiry(it.id).max(*expiry);
            Some((pair(&producer.name, &pair(&it.iid, &it.id.text())), *expiry))
        })
    })
}

impl fmt::Debug for Contents {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        for ((db, key), Facts { kind, expiry, parts }) in &self.0 {
            let hashes = parts.iter().map(|(bytes, _)| KeyHash::of(bytes).bits());
            let digest = hashes.fold(0, |sum: u64, hash| sum.rotate_left(7) ^ hash) as u16;
            write!(out, "{db}/{} {kind:?}({}, {digest:04x})", key.escape_ascii(), parts.len())?;
            if *expiry != Timestamp::NEVER {
                write!(out, " until {}", expiry.0)?;
            }
            out.write_str("; ")?;
        }
        Ok(())
    }
}
