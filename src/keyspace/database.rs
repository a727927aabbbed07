//! One numbered database: a table of objects, and figures that always agree with it.

use super::Objects;
use crate::clock::Timestamp;
use crate::hash_slot::SlotSet;
use crate::pages::{KeyHash, Place, Progress, Step, Table};
use crate::value::{Kind, Object};

/// The number of a database that exists.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, derive_more::Display,
)]
pub struct DbIndex(pub u32);

impl DbIndex {
    pub fn position(self) -> usize {
        self.0 as usize
    }
}

/// A clone is a frozen view.
#[derive(Clone, Default)]
pub struct Database {
    objects: Objects,
    expiry_sum: i128,
    had_newer_values: bool,
}

impl Database {
    pub fn new(by_slot: bool) -> Self {
        Self { objects: Objects::new(by_slot), expiry_sum: 0, had_newer_values: false }
    }

    /// Makes room for the keys that are about to be loaded into an empty database.
    pub fn expect(&mut self, keys: usize) {
        if self.objects.is_empty() && !self.objects.is_by_slot() {
            self.objects = Table::with_capacity(keys).into();
        }
    }

    pub fn objects(&self) -> &Objects {
        &self.objects
    }

    pub fn len(&self) -> usize {
        self.objects.len()
    }

    pub fn is_empty(&self) -> bool {
        self.objects.is_empty()
    }

    /// How many keys have an expiry.
    pub fn expiring(&self) -> usize {
        self.objects.expiring()
    }

    pub fn mean_expiry(&self) -> Option<Timestamp> {
        self.expiry_sum.checked_div(self.expiring() as i128).map(|mean| Timestamp(mean as i64))
    }

    /// Whether it has ever held a stream, a newer type, or a field with an expiry. If not, a
    /// snapshot's version can be chosen without looking at the values.
    pub fn had_newer_values(&self) -> bool {
        self.had_newer_values
    }

    /// Adds an object whose key hashes to `hash` and is not in the database.
    #[inline]
    pub fn insert_new(&mut self, hash: KeyHash, object: Object) {
        self.sum_expiry(object.expiry(), 1);
        let (deadline, is_newer) = examine(&object);
        self.had_newer_values |= is_newer;
        let place = self.objects.insert_new(hash, object);
        self.note_deadline(place, deadline);
    }

    /// Lets `change` do anything to an object but give it another key.
    #[inline]
    pub(super) fn change<R>(&mut self, place: Place, change: impl FnOnce(&mut Object) -> R) -> R {
        let object = self.objects.at_mut(place);
        let before = object.expiry();
        let result = change(object);
        let (after, (deadline, is_newer)) = (object.expiry(), examine(object));
        if before != after {
            self.sum_expiry(before, -1);
            self.sum_expiry(after, 1);
            self.objects.note_expiry_change(place, before, after);
        }
        self.had_newer_values |= is_newer;
        self.note_deadline(place, deadline);
        result
    }

    pub(super) fn remove(&mut self, place: Place) -> Object {
        let object = self.objects.remove_at(place);
        self.sum_expiry(object.expiry(), -1);
        object
    }

    /// See `Table::compact`. `inside` must change no data.
    pub(super) fn compact(
        &mut self,
        progress: &mut (usize, Progress),
        step: &mut Step,
        inside: impl FnMut(&mut Object, &mut Step) -> bool,
    ) -> bool {
        self.objects.compact(progress, step, inside)
    }

    /// See `Table::collect_due`. Each object must next go through `change` or `remove`.
    pub(super) fn collect_due(
        &mut self,
        now: Timestamp,
        spared: Option<&SlotSet>,
        due: &mut Vec<Object>,
    ) -> bool {
        self.objects.collect_due(now, spared, due)
    }

    #[inline]
    fn note_deadline(&mut self, place: Place, deadline: Timestamp) {
        if deadline != Timestamp::NEVER {
            self.objects.note_deadline(place, deadline);
        }
    }

    fn sum_expiry(&mut self, expiry: Option<Timestamp>, sign: i128) {
        if let Some(expiry) = expiry {
            self.expiry_sum += i128::from(expiry.0) * sign;
        }
    }
}

/// An object's `deadline`, and whether it is one of the newer values.
#[inline(always)]
fn examine(object: &Object) -> (Timestamp, bool) {
    let fields = object.field_deadline();
    let is_newer = object.kind() >= Kind::Stream || fields != Timestamp::NEVER;
    (object.expiry().map_or(fields, |expiry| expiry.min(fields)), is_newer)
}
