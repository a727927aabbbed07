//! One database as a command sees it: the only way to read or change a key.

use std::borrow::Cow;

use fastrand::Rng;

use super::expiry::{self, Expiring};
use super::{AccessPolicy, Database, DbIndex, Event, Keyspace, Objects};
use crate::clock::Timestamp;
use crate::pages::{KeyHash, Place};
use crate::resp::{Bulks, Error, LARGE_ARGUMENT, SharedBytes, error};
use crate::value::{Held, Kind, Limits, Object, Slot, Str, ValueType};

type Result<T, E = Error> = std::result::Result<T, E>;

/// What a write does to a key's expiry.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NewExpiry {
    Keep,
    Clear,
    At(Timestamp),
}

impl NewExpiry {
    #[inline]
    pub fn replacing(self, old: Option<Timestamp>) -> Option<Timestamp> {
        match self {
            Self::Keep => old,
            Self::Clear => None,
            Self::At(time) => Some(time),
        }
    }
}

pub struct Keys<'a> {
    pub(super) space: &'a mut Keyspace,
    pub(super) db: DbIndex,
}

impl<'a> Keys<'a> {
    pub(super) fn new(space: &'a mut Keyspace, db: DbIndex) -> Self {
        Self { space, db }
    }

    pub fn db(&self) -> DbIndex {
        self.db
    }

    /// Another database, by the number that a client gave.
    pub fn other(&mut self, number: i64) -> Result<Keys<'_>> {
        let db = self.space.index(number)?;
        Ok(Keys::new(self.space, db))
    }

    pub fn now(&self) -> Timestamp {
        self.space.now
    }

    /// Whether something given this expiry should be deleted at once. Never so during a replay.
    pub fn has_passed(&self, expiry: Timestamp) -> bool {
        !self.sees_expired() && expiry <= self.space.now
    }

    fn sees_expired(&self) -> bool {
        matches!(self.space.expiring, Expiring::Ignore | Expiring::Show)
    }

    /// The command sees nothing whose expiry is before this.
    pub fn expired_before(&self) -> Timestamp {
        if self.sees_expired() { Timestamp(i64::MIN) } else { self.space.now }
    }

    /// Whether the command comes from the AOF or from a primary, which no limit binds.
    pub fn is_replaying(&self) -> bool {
        self.space.expiring == Expiring::Ignore
    }

    /// Whether a reading command may store something, which a replica or a full disk rules out.
    pub fn may_change_unasked(&self) -> bool {
        self.space.expiring != Expiring::Hide
    }

    pub fn limits(&self) -> Limits {
        self.space.limits
    }

    pub fn access_policy(&self) -> AccessPolicy {
        self.space.access
    }

    /// A generator of its own, so that it can be used while a value is borrowed.
    pub fn random(&mut self) -> Rng {
        self.space.random.fork()
    }

    fn database(&self) -> &Database {
        &self.space.databases[self.db.position()]
    }

    #[inline(always)]
    fn hash(&self, key: &[u8]) -> KeyHash {
        self.database().objects().hash(key)
    }

    /// The whole database, for commands whose reply depends on all of it. It still holds keys
    /// that have expired and are yet to be deleted.
    pub fn whole(&mut self) -> Cow<'_, Objects> {
        self.space.effects.unsynced.read_everything();
        let objects = self.database().objects();
        match &self.space.hidden {
            Some(hidden) => Cow::Owned(objects.only(|slot| !hidden.contains(slot))),
            None => Cow::Borrowed(objects),
        }
    }

    /// Where to find the keys of a slot, unless they are hidden.
    pub fn slot(&mut self, slot: usize) -> Option<&Objects> {
        self.space.effects.unsynced.read_everything();
        let is_hidden = self.space.hidden.as_ref().is_some_and(|hidden| hidden.contains(slot));
        (!is_hidden).then(|| self.database().objects())
    }

    /// Whether the key is here, even if it has expired. It changes nothing.
    pub fn holds(&mut self, key: &[u8]) -> bool {
        self.find(self.hash(key), key).is_some()
    }

    /// Finds a key, and says whether anything in it is due to expire.
    #[inline(always)]
    fn find(&mut self, hash: KeyHash, key: &[u8]) -> Option<(Place, bool)> {
        self.space.effects.unsynced.read(self.db, hash);
        let (place, object) = self.database().objects().find(hash, key)?;
        Some((place, object.deadline() < self.space.now && !self.sees_expired()))
    }

    /// Finds a key for writing, after deleting what has expired of it.
    #[inline(always)]
    fn find_live(&mut self, hash: KeyHash, key: &[u8]) -> Option<Place> {
        let (place, due) = self.find(hash, key)?;
        (!due || expiry::reap(self.space, self.db, hash, place, usize::MAX)).then_some(place)
    }

    #[inline(always)]
    fn look_up(&mut self, key: &[u8], counted: bool, stamped: bool) -> Option<&Object> {
        let hash = self.hash(key);
        let found = self.find(hash, key);
        let (space, db) = (&mut *self.space, self.db);
        let object = match found {
            Some((place, true)) if space.expiring == Expiring::Hide => {
                let object = space.databases[db.position()].objects().at(place);
                space.censored = expiry::censor(space, object);
                space.censored.as_ref()
            }
            Some((place, due)) if !due || expiry::reap(space, db, hash, place, usize::MAX) => {
                Some(space.databases[db.position()].objects().at(place))
            }
            _ => None,
        };
        if let Some(object) = object {
            space.effects.counts.hits += u64::from(counted);
            if stamped {
                space.access.note_use(object, false, space.now, &mut space.random);
            }
        } else if counted {
            space.effects.counts.misses += 1;
            space.effects.announce(db, key, Event::MISS);
        }
        object
    }

    /// Makes the look-ups of a write count as hits and misses, as those of a read do. For one that
    /// reads a key for its reply, or as the source of another.
    pub fn count_lookups(&mut self) {
        let counts = &self.space.effects.counts;
        self.space.uncounted = (counts.hits, counts.misses);
        self.space.counts_lookups = true;
    }

    /// A key of any kind. This is a use of it.
    pub fn object(&mut self, key: &[u8]) -> Option<&Object> {
        self.look_up(key, self.space.counts_lookups, self.space.stamps_lookups)
    }

    /// Like `object`, but not a use that saves the key from eviction: for `TYPE` or `TTL`.
    pub fn inspect(&mut self, key: &[u8]) -> Option<&Object> {
        self.look_up(key, self.space.counts_lookups, false)
    }

    /// Like `inspect`, but neither a hit nor a miss.
    pub fn peek(&mut self, key: &[u8]) -> Option<&Object> {
        self.look_up(key, false, false)
    }

    /// A value of one kind, for reading.
    #[inline]
    pub fn read<S: ValueType>(&mut self, shape: S, key: &[u8]) -> Result<Option<S::View<'_>>> {
        self.object(key).map(|object| object.view(shape)).transpose()
    }

    /// A frozen view of a value, for commands that read several at once. Writing the key while
    /// the view lives copies a page.
    pub fn hold<S: ValueType>(&mut self, shape: S, key: &[u8]) -> Result<Option<Held<S>>> {
        self.object(key).map(|object| Held::new(shape, object)).transpose()
    }

    /// Lets `edit` change a value, if the key exists. If it does change, that is propagated and
    /// announced as `event`, and a collection left empty is deleted. An `edit` that fails must
    /// have changed nothing.
    #[inline]
    pub fn update<S: ValueType, R>(
        &mut self,
        _: S,
        key: &[u8],
        event: &'static str,
        edit: impl FnOnce(&mut S::Editor<'_>) -> Result<R>,
    ) -> Result<Option<R>> {
        let hash = self.hash(key);
        let place = self.find_live(hash, key);
        place.map(|place| self.edit_at::<S, R>(hash, key, place, event, edit)).transpose()
    }

    /// Like `update`, but a missing key is an empty value, which is stored if it changes.
    #[inline]
    pub fn upsert<S: ValueType, R>(
        &mut self,
        _: S,
        key: &[u8],
        event: &'static str,
        edit: impl FnOnce(&mut S::Editor<'_>) -> Result<R>,
    ) -> Result<R> {
        let hash = self.hash(key);
        if let Some(place) = self.find_live(hash, key) {
            return self.edit_at::<S, R>(hash, key, place, event, edit);
        }
        let (mut object, mut changed) = (Object::empty(key, S::KIND), false);
        let mut slot = Slot::new(&mut object, &self.space.limits, &mut changed);
        slot.is_new = true;
        let result = edit(&mut S::edit(slot))?;
        if changed && !S::vanishes(&object) {
            self.insert(hash, object);
            self.space.effects.modified(self.db, hash, key, Event::of(S::KIND, event));
        }
        Ok(result)
    }

    #[inline]
    fn edit_at<S: ValueType, R>(
        &mut self,
        hash: KeyHash,
        key: &[u8],
        place: Place,
        event: &'static str,
        edit: impl FnOnce(&mut S::Editor<'_>) -> Result<R>,
    ) -> Result<R> {
        let Keyspace { databases, effects, limits, access, random, now, .. } = &mut *self.space;
        let database = &mut databases[self.db.position()];
        let (mut changed, mut vanishes) = (false, false);
        let result = database.change(place, |object| {
            if !object.is(S::KIND) {
                return Err(error::WRONG_TYPE);
            }
            let result = edit(&mut S::edit(Slot::new(object, limits, &mut changed)));
            access.note_use(object, changed, *now, random);
            vanishes = S::vanishes(object);
            result
        });
        if changed {
            effects.modified(self.db, hash, key, Event::of(S::KIND, event));
        }
        if vanishes {
            database.remove(place);
            effects.announce(self.db, key, Event::DEL);
        }
        result
    }

    fn insert(&mut self, hash: KeyHash, object: Object) {
        object.set_access(self.space.access.fresh(self.space.now));
        self.space.effects.announce(self.db, object.key(), Event::NEW);
        self.space.databases[self.db.position()].insert_new(hash, object);
    }

    /// Changes the object at `place` for one of `kind`. `replace` gives back the old object,
    /// unless it wrote over it in place.
    #[inline]
    fn overwrite(
        &mut self,
        place: Place,
        key: &[u8],
        kind: Kind,
        replace: impl FnOnce(&mut Object) -> Option<Object>,
    ) {
        let Keyspace { databases, effects, access, random, now, .. } = &mut *self.space;
        let old = databases[self.db.position()].change(place, |object| {
            let stamp = access.used(object.access(), *now, random);
            let old = replace(object);
            object.set_access(stamp);
            old
        });
        effects.announce(self.db, key, Event::OVERWRITTEN);
        if let Some(old) = old {
            if !old.is(kind) {
                effects.announce(self.db, key, Event::TYPE_CHANGED);
            }
            effects.discard(old);
        }
    }

    /// Makes `key` a string, whatever it was, and announces `set`.
    #[inline]
    pub fn set_string(&mut self, key: &[u8], value: &[u8], expiry: NewExpiry) {
        if value.len() >= LARGE_ARGUMENT {
            return self.set_large_string(key, value, expiry);
        }
        let hash = self.hash(key);
        match self.find_live(hash, key) {
            None => self.insert(hash, Str::object(key, value, expiry.replacing(None))),
            Some(place) => self.overwrite(place, key, Kind::String, |object| {
                let expiry = expiry.replacing(object.expiry());
                if expiry.is_some() == object.expiry().is_some() && Str::overwrite(object, value) {
                    if expiry.is_some() {
                        object.set_expiry(expiry);
                    }
                    return None;
                }
                Some(std::mem::replace(object, Str::object(key, value, expiry)))
            }),
        }
        self.space.effects.modified(self.db, hash, key, Event::of(Kind::String, "set"));
    }

    /// The value stays in the buffer that it arrived in, if it can.
    #[cold]
    fn set_large_string(&mut self, key: &[u8], value: &[u8], expiry: NewExpiry) {
        let expiry = expiry.replacing(self.peek(key).and_then(Object::expiry));
        let value = self.space.effects.propagation.locate(value);
        self.put(Str::object_sharing(key, value, expiry), Event::of(Kind::String, "set"));
    }

    /// Stores an object under its own key and expiry, in place of whatever was there.
    pub fn put(&mut self, object: Object, event: Event) {
        let (hash, named) = (self.hash(object.key()), object.clone());
        match self.find_live(hash, named.key()) {
            None => self.insert(hash, object),
            Some(place) => self.overwrite(place, named.key(), named.kind(), |old| {
                Some(std::mem::replace(old, object))
            }),
        }
        self.space.effects.modified(self.db, hash, named.key(), event);
    }

    /// Stores the result of a command such as `SINTERSTORE`, or deletes the key if there is none.
    /// Returns the number of elements.
    pub fn store(&mut self, key: &[u8], result: Option<Object>, event: &'static str) -> usize {
        let Some(object) = result else {
            self.delete(key);
            return 0;
        };
        let (len, event) = (object.len(), Event::of(object.kind(), event));
        self.put(object, event);
        len
    }

    /// Takes a key out of the database.
    #[inline]
    pub fn remove(&mut self, key: &[u8], event: Event) -> Option<Object> {
        let hash = self.hash(key);
        let place = self.find_live(hash, key)?;
        self.space.effects.modified(self.db, hash, key, event);
        Some(self.space.databases[self.db.position()].remove(place))
    }

    /// Deletes a key, announces `del`, and says whether it existed.
    pub fn delete(&mut self, key: &[u8]) -> bool {
        let removed = self.remove(key, Event::DEL);
        removed.map(|object| self.space.effects.discard(object)).is_some()
    }

    /// Gives an existing key an expiry and announces `expire`, or takes it away and announces
    /// `persist`.
    pub fn set_expiry(&mut self, key: &[u8], expiry: Option<Timestamp>) {
        let hash = self.hash(key);
        let Some(place) = self.find_live(hash, key) else { return };
        self.space.databases[self.db.position()].change(place, |object| {
            object.set_expiry(expiry);
            self.space.access.note_change(object, self.space.now);
        });
        let event = Event::generic(if expiry.is_some() { "expire" } else { "persist" });
        self.space.effects.modified(self.db, hash, key, event);
    }

    /// Announces a further event of a change that has been made.
    pub fn announce(&mut self, key: &[u8], event: Event) {
        self.space.effects.announce(self.db, key, event);
    }

    /// Says which fields of a hash the command's `event` was about, if it has had that event.
    #[inline(always)]
    pub fn name_fields(&mut self, event: &str, fields: impl IntoIterator<Item: AsRef<[u8]>>) {
        self.space.effects.name_fields(event, fields);
    }

    /// Whether `name_fields` has any effect. If not, nothing need be gathered for it.
    pub fn names_fields(&self) -> bool {
        self.space.effects.names_fields
    }

    /// Propagates `command` in place of the request, which would not give the same result later.
    /// Each call adds a command. They are propagated only if the request changed something.
    pub fn propagate_as(&mut self, command: &[&[u8]]) {
        self.propagate_as_many(command, None::<&[u8]>);
    }

    /// `propagate_as` for a command with a list of arguments at its end.
    pub fn propagate_as_many(&mut self, head: &[&[u8]], tail: impl Bulks) {
        self.space.effects.propagation.substitute(head, tail);
    }

    /// `propagate_as` for a list of any length, which is spread over commands of bounded size. They
    /// take effect together. An empty list adds no command.
    pub fn propagate_in_parts(&mut self, head: &[&[u8]], items: impl IntoIterator<Item: Bulks>) {
        self.space.effects.propagation.substitute_in_parts(head, items);
    }

    /// Whether there is an AOF or a replica. Without either, nothing need be worked out for them.
    pub fn is_propagating(&self) -> bool {
        self.space.effects.propagation.enabled
    }

    /// `propagate_as_many` for a command with an argument in `buffer`, too long to be copied.
    pub fn propagate_sharing(&mut self, head: &[&[u8]], tail: impl Bulks, buffer: &SharedBytes) {
        self.space.effects.propagation.substitute_sharing(head, tail, buffer);
    }
}
