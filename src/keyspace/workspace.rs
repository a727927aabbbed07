//! A private keyspace, in which a command can run on any thread.
//!
//! It starts with frozen copies of the command's keys, and records what is done to them. If none of
//! the originals has changed meanwhile, installing that record is the same as running the command.

use super::{Changes, Counts, Database, DbIndex, Effects, Keys, Keyspace, Propagation};
use crate::config::EventClasses;
use crate::pages::KeyHash;
use crate::value::Object;

/// A workspace has one database, whichever that stands for.
const ONLY: DbIndex = DbIndex(0);

pub struct Workspace(Keyspace);

/// What a command has done in a workspace.
pub struct Written {
    /// Each key that it changed, and what that holds now.
    keys: Vec<(Vec<u8>, Option<Object>)>,
    changes: Changes,
    counts: Counts,
    propagation: Propagation,
    has_changed_data: bool,
}

impl Workspace {
    /// With the keys of these `names`, or with all that the database has.
    pub fn of<'a>(
        space: &mut Keyspace,
        db: DbIndex,
        names: Option<impl Iterator<Item = &'a [u8]>>,
    ) -> Self {
        let original = &space.databases[db.position()];
        let mut database = if names.is_some() { Database::default() } else { original.clone() };
        for object in names.into_iter().flatten().filter_map(|name| original.objects().get(name)) {
            let hash = KeyHash::of(object.key());
            if database.objects().find(hash, object.key()).is_none() {
                database.insert_new(hash, object.clone());
            }
        }
        let mut effects = Effects::default();
        effects.observed = true;
        effects.names_fields = space.effects.names_fields;
        effects.propagation = space.effects.propagation.for_workspace(ONLY);
        let (databases, random) = (vec![database], space.random.fork());
        Self(Keyspace {
            databases,
            effects,
            random,
            counts_lookups: false,
            censored: None,
            hidden: None,
            ..*space
        })
    }

    pub fn keys(&mut self) -> Keys<'_> {
        self.0.keys(ONLY)
    }

    /// Frees all that the loop will not need, which takes in only the events that are `wanted`.
    pub fn finish(self, wanted: EventClasses) -> Written {
        let Keyspace { databases, mut effects, .. } = self.0;
        effects.changes.drop_announcements_except(wanted);
        effects.propagation.share_all();
        let objects = databases[ONLY.position()].objects();
        let keys =
            effects.changes.modified_keys().map(|key| (key.to_vec(), objects.get(key).cloned()));
        Written {
            keys: keys.collect(),
            has_changed_data: effects.command_changed_data,
            changes: effects.changes,
            counts: effects.counts,
            propagation: effects.propagation,
        }
    }
}

impl Written {
    /// Makes it the work of the running command.
    pub fn install(self, keys: &mut Keys) {
        let (Keyspace { databases, effects, .. }, db) = (&mut *keys.space, keys.db);
        let database = &mut databases[db.position()];
        for (key, object) in self.keys {
            let hash = database.objects().hash(&key);
            match (database.objects().find(hash, &key).map(|(place, _)| place), object) {
                (Some(place), Some(new)) => {
                    effects.discard(database.change(place, |old| std::mem::replace(old, new)));
                }
                (Some(place), None) => effects.discard(database.remove(place)),
                (None, Some(new)) => database.insert_new(hash, new),
                (None, None) => {}
            }
            effects.unsynced.write(db, hash);
        }
        effects.unsynced.read_everything();
        effects.command_changed_data |= self.has_changed_data;
        effects.counts.add(self.counts);
        effects.propagation.take_over(self.propagation, db);
        if effects.observed {
            effects.changes.append(self.changes, db);
        }
    }
}
