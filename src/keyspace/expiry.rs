//! Deletes expired keys and hash fields, when they are touched and in the background. Each
//! deletion is propagated, so that a replay never has to consult the clock.

use super::{DbIndex, Event, Keyspace};
use crate::pages::{KeyHash, Place};
use crate::value::{Kind, Object, Slot, hash};

/// Fields that one background step takes from a hash.
const STEP_FIELDS: usize = 256;

/// What becomes of a key whose time is up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiring {
    Delete,
    /// Readers do not see it, but it stays: writes are refused for now, or this is a replica.
    Hide,
    /// It is a key like any other. For commands from the AOF or from a primary, which no limit binds.
    Ignore,
    /// The same for an import source, which every limit on a client still binds.
    Show,
}

/// Deletes what has expired of the object at `place`, up to about `fields` of its fields, and
/// says whether the key is still there.
#[cold]
pub fn reap(space: &mut Keyspace, db: DbIndex, hash: KeyHash, place: Place, fields: usize) -> bool {
    let Keyspace { databases, effects, limits, now, .. } = space;
    let database = &mut databases[db.position()];
    if database.objects().at(place).expiry().is_some_and(|expiry| expiry < *now) {
        let object = database.remove(place);
        effects.counts.expired_keys += 1;
        effects.lapsed(db, hash, object.key(), Event::EXPIRED);
        effects.propagation.record(db, &[b"DEL"], [object.key()]);
        effects.discard(object);
        return false;
    }
    let names = database.change(place, |object| {
        hash::take_expired(Slot::new(object, limits, &mut false), *now, fields)
    });
    let object = database.objects().at(place);
    if !names.is_empty() {
        effects.counts.expired_fields += names.len() as u64;
        effects.lapsed(db, hash, object.key(), Event::of(Kind::Hash, "hexpired"));
        effects.name_fields("hexpired", &names);
        effects.propagation.record(db, &[b"HDEL", object.key()], &names);
    }
    let remains = object.len() > 0;
    if !remains {
        effects.announce(db, database.remove(place).key(), Event::DEL);
    }
    remains
}

/// What a reader sees of an object that is due but may not be changed.
#[cold]
pub(super) fn censor(space: &Keyspace, object: &Object) -> Option<Object> {
    if object.expiry().is_some_and(|expiry| expiry < space.now) {
        return None;
    }
    let mut copy = object.clone();
    hash::take_expired(Slot::new(&mut copy, &space.limits, &mut false), space.now, usize::MAX);
    (copy.len() > 0).then_some(copy)
}

/// Takes one short step of background expiry in each database, and says whether more is due.
pub fn expire_due(space: &mut Keyspace) -> bool {
    let (mut due, mut more) = (Vec::new(), false);
    for db in (0..space.databases.len() as u32).map(DbIndex) {
        more |=
            space.databases[db.position()].collect_due(space.now, space.hidden.as_ref(), &mut due);
        for object in due.drain(..) {
            let hash = space.databases[db.position()].objects().hash(object.key());
            let found = space.databases[db.position()].objects().find(hash, object.key());
            let Some((place, _)) = found else { continue };
            drop(object);
            more |= reap(space, db, hash, place, STEP_FIELDS);
            space.effects.propagation.end_unit();
        }
    }
    more
}
