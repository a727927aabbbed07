//! Digests of data that equal those of Redis, so that the two can be compared after a move.

use sha1_smol::Sha1;

use crate::keyspace::Database;
use crate::resp::number::Digits;
use crate::value::{Array, Hash, Kind, List, Object, Set, Shape, SortedSet, Str, Stream};

/// Each index of a gap in an array is mixed in by itself. A longer gap, which Redis would take
/// seconds or centuries over, counts by its length alone.
const LONGEST_WALKED_GAP: u64 = 1 << 20;

#[derive(Clone, Copy, Default)]
struct Digest([u8; 20]);

impl Digest {
    fn merge(mut self, other: Self) -> Self {
        self.0.iter_mut().zip(other.0).for_each(|(byte, other)| *byte ^= other);
        self
    }

    /// Adds bytes whose order among others does not matter.
    fn add(self, bytes: impl AsRef<[u8]>) -> Self {
        self.merge(Self(Sha1::from(bytes).digest().bytes()))
    }

    /// Adds bytes whose order does.
    fn mix(self, bytes: impl AsRef<[u8]>) -> Self {
        Self::default().add(self.add(bytes).0)
    }

    fn of_pair(first: &[u8], second: &[u8]) -> Self {
        Self::default().mix(first).mix(second)
    }

    fn with_value(self, object: &Object) -> Self {
        let typed = |number: u32| self.mix(number.to_be_bytes());
        let digest = match object.kind() {
            Kind::String => typed(0).mix(Str::view(object)),
            Kind::List => List::view(object).iter().fold(typed(1), Self::mix),
            Kind::Set => Set::view(object).iter().fold(typed(2), Self::add),
            Kind::SortedSet => {
                SortedSet::view(object).iter().fold(typed(3), |sum, (member, score)| {
                    sum.add(Self::of_pair(member, &Digits::shortest(score)).0)
                })
            }
            Kind::Hash => Hash::view(object).iter().fold(typed(4), |sum, field| {
                let pair = Self::of_pair(field.name, field.value);
                sum.add(field.expiry.map_or(pair, |_| pair.add("!!hexpire!!")).0)
            }),
            Kind::Stream => Stream::view(object).entries.iter().fold(typed(6), |sum, entry| {
                let sum = sum.mix(format!("{}.{}", entry.id.millis, entry.id.sequence));
                entry.fields().fold(sum, |sum, (name, value)| sum.mix(name).mix(value))
            }),
            Kind::Array => {
                let step = |(sum, next): (Self, u64), (index, value)| {
                    (sum.with_gap(index - next).mix(value), index + 1)
                };
                Array::view(object).iter().fold((typed(7), 0), step).0
            }
        };
        object.expiry().map_or(digest, |_| digest.add("!!expire!!"))
    }

    fn with_gap(self, len: u64) -> Self {
        match len {
            ..=LONGEST_WALKED_GAP => (0..len).fold(self, |sum, _| sum.mix("(null)")),
            _ => self.mix(len.to_be_bytes()),
        }
    }

    fn text(self) -> String {
        self.0.iter().map(|byte| format!("{byte:02x}")).collect()
    }
}

pub fn of_value(object: Option<&Object>) -> String {
    object.into_iter().fold(Digest::default(), Digest::with_value).text()
}

pub fn of_all(databases: &[Database]) -> String {
    let of_key = |object: &Object| Digest::default().mix(object.key()).with_value(object).0;
    let occupied = (0_u32..).zip(databases).filter(|(_, database)| !database.is_empty());
    let add = |sum: Digest, (number, database): (u32, &Database)| {
        database.objects().iter().map(of_key).fold(sum.mix(number.to_be_bytes()), Digest::add)
    };
    occupied.fold(Digest::default(), add).text()
}
