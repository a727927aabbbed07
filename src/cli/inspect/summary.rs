//! The figures of a snapshot. All are exact, but for those of prefixes where they say so.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use super::prefixes::{Prefix, Prefixes, Tally};
use crate::cli::streaming::{Record, Source};
use crate::clock::{Micros, Timestamp};
use crate::persist::snapshot::FROZEN_AT;
use crate::rdb::Version;
use crate::resp::number::parse_integer;
use crate::value::{Kind, Object};

const MINUTE: i64 = 60_000;
const DAY: i64 = 24 * 60 * MINUTE;

/// Each span of the time that keys have left, and the milliseconds that it ends before.
const SPANS: [(&str, i64); 7] = [
    ("passed", 0),
    ("within a minute", MINUTE),
    ("within an hour", 60 * MINUTE),
    ("within a day", DAY),
    ("within a week", 7 * DAY),
    ("within 30 days", 30 * DAY),
    ("later", i64::MAX),
];

/// The aux fields that name the server which wrote a file. A later one here overrules an earlier.
const WRITERS: [(&str, &str); 3] =
    [("redis-ver", "Redis"), ("valkey-ver", "Valkey"), ("amberkv-ver", "amberkv")];

/// Ordered by size.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct LargeKey {
    pub bytes: u64,
    pub db: u32,
    pub key: Vec<u8>,
    pub kind: Kind,
    /// Elements, or the bytes of a string.
    pub len: usize,
}

pub struct Summary {
    pub version: Version,
    pub file_bytes: u64,
    pub saved_at: Option<Micros>,
    pub total: Tally,
    pub libraries: u64,
    pub hashes_with_expiring_fields: u64,
    /// What expiries are counted from, if the file does not say when it was saved.
    now: Micros,
    writers: [Option<Vec<u8>>; WRITERS.len()],
    kinds: BTreeMap<(u32, Kind), Tally>,
    /// One for each span, and one for keys that never expire.
    expiries: [Tally; SPANS.len() + 1],
    top: usize,
    largest: BinaryHeap<Reverse<LargeKey>>,
    pub prefixes: Prefixes,
}

impl Summary {
    pub fn new(source: &Source, top: usize, prefixes: Prefixes) -> Self {
        Self {
            version: source.version,
            file_bytes: source.size(),
            saved_at: None,
            total: Tally::default(),
            libraries: 0,
            hashes_with_expiring_fields: 0,
            now: Micros::now(),
            writers: Default::default(),
            kinds: BTreeMap::new(),
            expiries: Default::default(),
            top,
            largest: BinaryHeap::new(),
            prefixes,
        }
    }

    #[inline]
    pub fn add(&mut self, record: Record) {
        match record {
            Record::Key { db, object, size, .. } => self.add_key(db, object, size),
            Record::Library(_) => self.libraries += 1,
            Record::Aux(name, value) => self.add_aux(name, value),
            Record::ExpectedKeys { .. } => {}
        }
    }

    fn add_aux(&mut self, name: &[u8], value: &[u8]) {
        let time = |unit| u64::try_from(parse_integer(value)?).ok()?.checked_mul(unit).map(Micros);
        if name == FROZEN_AT.as_bytes() {
            self.saved_at = time(1);
        } else if name == b"ctime" {
            self.saved_at = self.saved_at.or(time(1_000_000));
        } else if let Some(index) = WRITERS.iter().position(|(field, _)| field.as_bytes() == name) {
            self.writers[index] = Some(value.to_vec());
        }
    }

    #[inline]
    fn add_key(&mut self, db: u32, object: &Object, bytes: u64) {
        let (key, kind) = (object.key(), object.kind());
        self.kinds.entry((db, kind)).or_default().add(bytes);
        self.total.add(bytes);
        self.prefixes.add(key, bytes);
        self.hashes_with_expiring_fields += u64::from(object.field_deadline() != Timestamp::NEVER);

        let span = object.expiry().map_or(SPANS.len(), |expiry| {
            let origin = self.saved_at.unwrap_or(self.now).timestamp();
            let left = expiry.millis_since(origin).min(i64::MAX - 1);
            SPANS.partition_point(|&(_, end)| end <= left)
        });
        self.expiries[span].add(bytes);

        let is_full = self.largest.len() == self.top;
        if !is_full || self.largest.peek().is_some_and(|Reverse(least)| bytes > least.bytes) {
            let len = object.len();
            self.largest.push(Reverse(LargeKey { bytes, db, key: key.to_vec(), kind, len }));
            if is_full {
                self.largest.pop();
            }
        }
    }

    /// The server that wrote the file, and its version.
    pub fn writer(&self) -> Option<String> {
        let mut writers = WRITERS.iter().zip(&self.writers).rev();
        writers.find_map(|((_, name), it)| Some(format!("{name} {}", it.as_ref()?.escape_ascii())))
    }

    pub fn by_database_and_kind(&self) -> impl Iterator<Item = (u32, Kind, Tally)> {
        self.kinds.iter().map(|(&(db, kind), &tally)| (db, kind, tally))
    }

    pub fn by_expiry(&self) -> impl Iterator<Item = (&'static str, Tally)> {
        SPANS.into_iter().map(|(name, _)| name).chain(["never"]).zip(self.expiries)
    }

    pub fn largest_keys(&self) -> impl Iterator<Item = &LargeKey> {
        let mut keys = Vec::from_iter(&self.largest);
        keys.sort();
        keys.into_iter().map(|Reverse(key)| key)
    }

    pub fn largest_prefixes(&self) -> Vec<(&[u8], Prefix)> {
        self.prefixes.largest(self.top)
    }
}
