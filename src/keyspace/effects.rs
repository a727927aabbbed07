//! Everything that has to learn of a change learns of it here, so no command can forget a part.

use super::unsynced::Unsynced;
use super::{Changes, Database, DbIndex, Event, Propagation, Sealed};
use crate::pages::KeyHash;
use crate::value::Object;

#[derive(Clone, Copy, Default)]
pub struct Counts {
    /// Never reset: `save` rules count from it.
    pub changes: u64,
    pub hits: u64,
    pub misses: u64,
    pub expired_keys: u64,
    pub expired_fields: u64,
    pub evicted_keys: u64,
}

impl Counts {
    pub(super) fn add(&mut self, other: Self) {
        self.changes += other.changes;
        self.hits += other.hits;
        self.misses += other.misses;
        self.expired_keys += other.expired_keys;
        self.expired_fields += other.expired_fields;
        self.evicted_keys += other.evicted_keys;
    }
}

#[derive(Default)]
pub struct Effects {
    pub propagation: Propagation,
    pub unsynced: Unsynced,
    pub counts: Counts,
    /// Whether anybody wants `changes`: a watcher, a blocked client, a tracker or a subscriber.
    pub observed: bool,
    pub changes: Changes,
    /// Whether any channel is on that names the fields of a hash.
    pub(super) names_fields: bool,
    /// Values that take long to free, for a worker to drop.
    pub garbage: Vec<Box<dyn Send>>,
    pub(super) command_changed_data: bool,
}

impl Effects {
    /// The running command changed a key.
    #[inline]
    pub(super) fn modified(&mut self, db: DbIndex, hash: KeyHash, key: &[u8], event: Event) {
        self.command_changed_data = true;
        self.lapsed(db, hash, key, event);
    }

    /// A key changed through expiry or eviction, which record their own commands.
    #[inline(always)]
    pub(super) fn lapsed(&mut self, db: DbIndex, hash: KeyHash, key: &[u8], event: Event) {
        self.counts.changes += 1;
        self.unsynced.write(db, hash);
        if self.observed {
            self.changes.push_key(db, key, event, true);
        }
    }

    pub(super) fn announce(&mut self, db: DbIndex, key: &[u8], event: Event) {
        if self.observed {
            self.changes.push_key(db, key, event, false);
        }
    }

    /// Says which fields the latest `event` was about.
    #[inline(always)]
    pub(super) fn name_fields(
        &mut self,
        event: &str,
        fields: impl IntoIterator<Item: AsRef<[u8]>>,
    ) {
        if self.names_fields {
            self.changes
                .name_fields(event, fields.into_iter().map(|it| it.as_ref().to_vec()).collect());
        }
    }

    /// The running command put other contents in place of a database's.
    pub(super) fn replaced(&mut self, db: DbIndex, old: &Database) {
        self.modified_globally();
        self.propagation.give_unit_own_record();
        self.show_replacement(db, old);
    }

    pub(super) fn show_replacement(&mut self, db: DbIndex, old: &Database) {
        if self.observed {
            self.changes.push_database(db, old.clone());
        }
    }

    /// The running command changed stored state that belongs to no one key, such as functions.
    pub fn modified_globally(&mut self) {
        self.command_changed_data = true;
        self.counts.changes += 1;
        self.unsynced.write_everything();
    }

    /// Frees an object, off the loop if that would take long.
    pub fn discard(&mut self, object: Object) {
        if object.is_slow_to_free() {
            self.garbage.push(Box::new(object));
        }
    }

    pub fn discard_database(&mut self, database: Database) {
        if !database.is_empty() {
            self.garbage.push(Box::new(database));
        }
    }

    /// Records the command that has just run in `db` if it changed data.
    #[inline(always)]
    pub fn end_command(&mut self, db: DbIndex, request: &[u8]) {
        let changed = std::mem::take(&mut self.command_changed_data);
        self.propagation.end_command(db, request, changed);
    }

    pub fn has_unsealed(&self) -> bool {
        self.propagation.unsealed() > 0 || self.unsynced.is_awaited()
    }

    /// Closes the batch that is being filled, which may be empty.
    pub fn seal(&mut self) -> Sealed {
        self.propagation.seal(self.unsynced.seal())
    }
}
