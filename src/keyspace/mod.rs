//! The databases, and the one path by which anything in them changes.
//!
//! Commands reach data through [`Keys`]. It expires what is due, stamps accesses, tracks which
//! unsynced writes a reply shows, and reports every change to the [`Effects`], from which the AOF,
//! `WATCH`, blocked clients and notifications are all served.

mod access;
mod changes;
mod compaction;
mod database;
mod effects;
pub mod eviction;
mod expiry;
mod keys;
mod objects;
mod propagation;
mod sealed;
mod unsynced;
mod workspace;

use fastrand::Rng;

pub use self::access::{AccessPolicy, Usage};
pub use self::changes::{Change, Changes, Event};
pub use self::compaction::Compaction;
pub use self::database::{Database, DbIndex};
pub use self::effects::{Counts, Effects};
pub use self::expiry::{Expiring, expire_due};
pub use self::keys::{Keys, NewExpiry};
pub use self::objects::{Objects, hash};
pub use self::propagation::Propagation;
pub use self::sealed::Sealed;
pub use self::unsynced::{Batch, Unsynced};
pub use self::workspace::Workspace;
use crate::clock::Timestamp;
use crate::config::{Config, EventClasses};
use crate::hash_slot::{self, SlotSet};
use crate::resp::error::{self, Error};
use crate::value::{Limits, Object};

pub struct Keyspace {
    databases: Vec<Database>,
    pub effects: Effects,
    limits: Limits,
    access: AccessPolicy,
    random: Rng,
    /// Stands still during a command, a transaction or a script.
    pub now: Timestamp,
    pub expiring: Expiring,
    /// Whether keys that nobody touches expire too. Only `DEBUG SET-ACTIVE-EXPIRE` clears it.
    pub expires_actively: bool,
    /// Whether look-ups count as hits and misses, as those of reading commands do.
    pub counts_lookups: bool,
    /// The hits and misses before the running write began to count its own.
    uncounted: (u64, u64),
    /// Whether look-ups stamp the key as used.
    pub stamps_lookups: bool,
    /// A hash without its expired fields, shown to a reader when they may not be deleted.
    censored: Option<Object>,
    /// Slots whose keys are on their way in or out of a cluster node. No command that lists or
    /// counts keys shows them, and they neither expire nor are evicted.
    pub hidden: Option<SlotSet>,
}

impl Keyspace {
    pub fn new(config: &Config, now: Timestamp, random: Rng) -> Self {
        let mut keyspace = Self {
            databases: vec![Database::new(config.cluster_enabled); config.database_count()],
            effects: Effects::default(),
            limits: config.into(),
            access: config.into(),
            random,
            now,
            expiring: Expiring::Delete,
            expires_actively: true,
            counts_lookups: false,
            uncounted: (0, 0),
            stamps_lookups: true,
            censored: None,
            hidden: None,
        };
        keyspace.configure(config);
        keyspace
    }

    pub fn configure(&mut self, config: &Config) {
        self.limits = config.into();
        self.access = config.into();
        self.effects.names_fields =
            config.notify_keyspace_events.intersects(EventClasses::SUBKEY_CHANNELS);
    }

    pub fn keys(&mut self, db: DbIndex) -> Keys<'_> {
        Keys::new(self, db)
    }

    /// Takes back the look-ups of a write that has changed nothing, and will run again.
    pub fn forget_lookups(&mut self) {
        if self.counts_lookups {
            let counts = &mut self.effects.counts;
            (counts.hits, counts.misses) = self.uncounted;
            self.effects.changes.drop_announcements_except(!EventClasses::KEY_MISS);
        }
    }

    /// The index of a database that exists.
    pub fn index(&self, number: i64) -> Result<DbIndex, Error> {
        let index = u32::try_from(number).ok().map(DbIndex);
        index.filter(|db| db.position() < self.databases.len()).ok_or(error::NO_SUCH_DATABASE)
    }

    /// For prefetching and for figures. Cloning them freezes the keyspace.
    pub fn databases(&self) -> &[Database] {
        &self.databases
    }

    /// Deletes every key of one database, and returns them.
    pub fn flush(&mut self, db: DbIndex) -> Database {
        let database = &mut self.databases[db.position()];
        let old = std::mem::replace(database, Database::new(database.objects().is_by_slot()));
        self.effects.replaced(db, &old);
        self.effects.counts.changes += old.len() as u64;
        old
    }

    /// How many keys a slot has, in all databases.
    pub fn count_in_slot(&self, slot: usize) -> usize {
        self.databases.iter().map(|database| database.objects().count_in_slot(slot)).sum()
    }

    /// Deletes up to `most` of the keys in some slots, and says whether those were all. Each is
    /// propagated as a `DEL`, which every replica and every reader of the AOF understands.
    pub fn delete_slots(&mut self, slots: &SlotSet, mut most: usize) -> bool {
        for (db, database) in (0..).map(DbIndex).zip(&mut self.databases) {
            let objects = database.objects();
            let doomed: Box<dyn Iterator<Item = &Object>> = match objects.is_by_slot() {
                true => Box::new(slots.iter().flat_map(|slot| objects.in_slot(slot))),
                false => {
                    Box::new(objects.iter().filter(|it| slots.contains(hash_slot::of(it.key()))))
                }
            };
            for key in Vec::from_iter(doomed.take(most).map(|object| object.key().to_vec())) {
                let hash = database.objects().hash(&key);
                let Some((place, _)) = database.objects().find(hash, &key) else { continue };
                self.effects.lapsed(db, hash, &key, Event::DEL);
                self.effects.propagation.record(db, &[b"DEL"], [&key]);
                self.effects.discard(database.remove(place));
                most -= 1;
            }
        }
        most > 0
    }

    pub fn swap(&mut self, first: DbIndex, second: DbIndex) {
        for db in [first, second] {
            self.effects.replaced(db, &self.databases[db.position()]);
        }
        self.databases.swap(first.position(), second.position());
    }

    /// Puts loaded databases, as many as there are now, in place of the present ones. Nothing is
    /// propagated: the AOF needs a new base.
    pub fn install(&mut self, loaded: Vec<Database>) {
        assert_eq!(loaded.len(), self.databases.len());
        for (db, old) in (0..).map(DbIndex).zip(std::mem::replace(&mut self.databases, loaded)) {
            self.effects.show_replacement(db, &old);
            self.effects.discard_database(old);
        }
    }
}
