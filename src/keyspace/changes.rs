//! What a command did to which keys, kept for those who observe the keyspace.

use std::ops::Range;

use super::{Database, DbIndex};
use crate::config::EventClasses;
use crate::value::Kind;

/// A keyspace notification's class and name.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Event {
    pub class: EventClasses,
    pub name: &'static str,
}

impl Event {
    pub const DEL: Self = Self::generic("del");
    pub const EXPIRED: Self = Self { class: EventClasses::EXPIRED, name: "expired" };
    pub const EVICTED: Self = Self { class: EventClasses::EVICTED, name: "evicted" };
    pub(super) const NEW: Self = Self { class: EventClasses::NEW, name: "new" };
    pub(super) const MISS: Self = Self { class: EventClasses::KEY_MISS, name: "keymiss" };
    pub(super) const OVERWRITTEN: Self =
        Self { class: EventClasses::OVERWRITTEN, name: "overwritten" };
    pub(super) const TYPE_CHANGED: Self =
        Self { class: EventClasses::TYPE_CHANGED, name: "type_changed" };

    pub const fn generic(name: &'static str) -> Self {
        Self { class: EventClasses::GENERIC, name }
    }

    /// An event in the class of a kind of value. An empty name is not announced.
    pub const fn of(kind: Kind, name: &'static str) -> Self {
        let class = if name.is_empty() { EventClasses::empty() } else { kind.events() };
        Self { class, name }
    }
}

pub enum Change<'a> {
    /// An event on a key. Without `modified`, it is only to be announced.
    Key { db: DbIndex, key: &'a [u8], event: Event, modified: bool },
    /// The fields of a hash that an event is about. It follows that event.
    Fields { db: DbIndex, key: &'a [u8], event: Event, fields: &'a [Vec<u8>] },
    /// A whole database was flushed or swapped. `old` is what it held.
    Database { db: DbIndex, old: &'a Database },
}

enum Record {
    Key { db: DbIndex, key: Range<usize>, event: Event, modified: bool },
    Fields { db: DbIndex, key: Range<usize>, event: Event, fields: Vec<Vec<u8>> },
    Database { db: DbIndex, old: Database },
}

#[derive(Default)]
pub struct Changes {
    records: Vec<Record>,
    keys: Vec<u8>,
}

impl Changes {
    pub(super) fn push_key(&mut self, db: DbIndex, key: &[u8], event: Event, modified: bool) {
        let range = self.keys.len()..self.keys.len() + key.len();
        self.keys.extend_from_slice(key);
        self.records.push(Record::Key { db, key: range, event, modified });
    }

    /// Says which fields the latest event of this name was about.
    pub(super) fn name_fields(&mut self, name: &str, fields: Vec<Vec<u8>>) {
        let is_it =
            |record: &Record| matches!(record, Record::Key { event, .. } if event.name == name);
        if let Some(at) = self.records.iter().rposition(is_it)
            && let Record::Key { db, ref key, event, .. } = self.records[at]
        {
            self.records.insert(at + 1, Record::Fields { db, key: key.clone(), event, fields });
        }
    }

    pub(super) fn push_database(&mut self, db: DbIndex, old: Database) {
        self.records.push(Record::Database { db, old });
    }

    /// Forgets each event that changed nothing, unless it is of these classes.
    pub(super) fn drop_announcements_except(&mut self, wanted: EventClasses) {
        self.records.retain(|record| match record {
            Record::Key { event, modified: false, .. } => wanted.intersects(event.class),
            _ => true,
        });
    }

    pub(super) fn modified_keys(&self) -> impl Iterator<Item = &[u8]> {
        self.iter().filter_map(|change| match change {
            Change::Key { key, modified: true, .. } => Some(key),
            _ => None,
        })
    }

    /// Adds changes that were made to a copy of `db`.
    pub(super) fn append(&mut self, other: Self, db: DbIndex) {
        for change in other.iter() {
            match change {
                Change::Key { key, event, modified, .. } => self.push_key(db, key, event, modified),
                Change::Fields { event, fields, .. } => {
                    self.name_fields(event.name, fields.to_vec())
                }
                Change::Database { old, .. } => self.push_database(db, old.clone()),
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = Change<'_>> {
        self.records.iter().map(|record| match *record {
            Record::Key { db, ref key, event, modified } => {
                Change::Key { db, key: &self.keys[key.clone()], event, modified }
            }
            Record::Fields { db, ref key, event, ref fields } => {
                Change::Fields { db, key: &self.keys[key.clone()], event, fields }
            }
            Record::Database { db, ref old } => Change::Database { db, old },
        })
    }

    pub fn clear(&mut self) {
        self.records.clear();
        self.keys.clear();
    }
}
