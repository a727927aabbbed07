//! The objects of a database: in one table or, on a cluster node, in one for each hash slot.
//!
//! It is used as a `Table` is. A key's hash must come from `hash`, which puts the slot into it.

mod slot_tables;
#[cfg(test)]
mod tests;

use self::slot_tables::SlotTables;
use crate::clock::Timestamp;
use crate::hash_slot::{self, SlotSet};
use crate::pages::{Cursor, Expiry, KeyHash, Place, Progress, Step, Table, prefetch_in};
use crate::value::{Large, Object};

/// Pages of a table that one background step of expiry examines.
const STEP_PAGES: usize = 8;

/// A clone is a frozen view.
#[derive(Clone, derive_more::From)]
pub enum Objects {
    Whole(Table<Large>),
    BySlot(Box<SlotTables>),
}

impl Default for Objects {
    fn default() -> Self {
        Self::new(false)
    }
}

/// The hash of a key, in a database that is kept `by_slot` or not.
#[inline(always)]
pub fn hash(by_slot: bool, key: &[u8]) -> KeyHash {
    let hash = KeyHash::of(key);
    if by_slot { hash.in_slot(hash_slot::of(key)) } else { hash }
}

impl Objects {
    pub fn new(by_slot: bool) -> Self {
        if by_slot { Self::BySlot(Box::default()) } else { Self::Whole(Table::default()) }
    }

    #[inline(always)]
    fn slots(&self) -> Option<&SlotTables> {
        if let Self::BySlot(slots) = self { Some(slots) } else { None }
    }

    #[inline(always)]
    pub fn is_by_slot(&self) -> bool {
        self.slots().is_some()
    }

    #[inline(always)]
    pub fn hash(&self, key: &[u8]) -> KeyHash {
        hash(self.is_by_slot(), key)
    }

    pub fn len(&self) -> usize {
        match self {
            Self::Whole(table) => table.len(),
            Self::BySlot(slots) => slots.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn expiring(&self) -> usize {
        match self {
            Self::Whole(table) => table.expiring(),
            Self::BySlot(slots) => slots.expiring(),
        }
    }

    #[inline(always)]
    fn table(&self, hash: KeyHash) -> &Table<Large> {
        match self {
            Self::Whole(table) => table,
            Self::BySlot(slots) => slots.table(hash.slot()),
        }
    }

    #[inline(always)]
    fn table_mut(&mut self, hash: KeyHash) -> &mut Table<Large> {
        match self {
            Self::Whole(table) => table,
            Self::BySlot(slots) => slots.table_mut(hash.slot()),
        }
    }

    #[inline(always)]
    fn edit<R>(&mut self, hash: KeyHash, edit: impl FnOnce(&mut Table<Large>) -> R) -> R {
        match self {
            Self::Whole(table) => edit(table),
            Self::BySlot(slots) => slots.edit(hash.slot(), edit),
        }
    }

    #[inline(always)]
    pub fn find(&self, hash: KeyHash, key: &[u8]) -> Option<(Place, &Object)> {
        debug_assert_eq!(hash, self.hash(key));
        self.table(hash).find(hash, key)
    }

    pub fn get(&self, key: &[u8]) -> Option<&Object> {
        self.find(self.hash(key), key).map(|(_, object)| object)
    }

    #[inline(always)]
    pub fn at(&self, place: Place) -> &Object {
        self.table(place.hash()).at(place)
    }

    #[inline(always)]
    pub(super) fn at_mut(&mut self, place: Place) -> &mut Object {
        self.table_mut(place.hash()).at_mut(place)
    }

    #[inline(always)]
    pub(super) fn insert_new(&mut self, hash: KeyHash, object: Object) -> Place {
        self.edit(hash, |table| table.insert_new(hash, object))
    }

    #[inline(always)]
    pub(super) fn remove_at(&mut self, place: Place) -> Object {
        self.edit(place.hash(), |table| table.remove_at(place))
    }

    #[inline(never)]
    pub(super) fn note_expiry_change(&mut self, place: Place, before: Expiry, after: Expiry) {
        self.edit(place.hash(), |table| table.note_expiry_change(place, before, after));
    }

    #[inline]
    pub(super) fn note_deadline(&mut self, place: Place, deadline: Timestamp) {
        self.table_mut(place.hash()).note_deadline(place, deadline);
        if let Self::BySlot(slots) = self {
            slots.note_deadline(place.hash().slot(), deadline);
        }
    }

    #[inline]
    pub fn prefetch(&self, hashes: &[KeyHash]) {
        match self {
            Self::Whole(table) => table.prefetch(hashes),
            Self::BySlot(slots) => {
                hashes.iter().for_each(|hash| slots.prefetch_table(hash.slot()));
                hashes.iter().for_each(|hash| slots.table(hash.slot()).prefetch_directory());
                prefetch_in(hashes, |hash| slots.table(hash.slot()));
            }
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Object> + Clone {
        let whole = if let Self::Whole(table) = self { Some(table) } else { None };
        let by_slot = self.slots().into_iter().flat_map(|slots| slots.tables_from(0));
        whole.into_iter().chain(by_slot.map(|(_, table)| table)).flat_map(Table::iter)
    }

    /// The objects of one slot. Outside a cluster, finding them takes a walk over all.
    pub fn in_slot(&self, slot: usize) -> Box<dyn Iterator<Item = &Object> + '_> {
        match self {
            Self::Whole(all) => {
                Box::new(all.iter().filter(move |it| hash_slot::of(it.key()) == slot))
            }
            Self::BySlot(slots) => Box::new(slots.table(slot).iter()),
        }
    }

    pub fn count_in_slot(&self, slot: usize) -> usize {
        self.slots().map_or_else(|| self.in_slot(slot).count(), |slots| slots.table(slot).len())
    }

    /// A frozen view of the slots that are `wanted`. Outside a cluster it has every key.
    pub fn only(&self, wanted: impl Fn(usize) -> bool) -> Self {
        self.slots().map_or_else(|| self.clone(), |slots| Box::new(slots.only(wanted)).into())
    }

    pub fn consume<E>(self, mut visit: impl FnMut(&Object) -> Result<(), E>) -> Result<(), E> {
        match self {
            Self::Whole(table) => table.consume(visit),
            Self::BySlot(slots) => slots.into_tables().try_for_each(|it| it.consume(&mut visit)),
        }
    }

    pub fn scan<'a>(&'a self, from: Cursor, count: usize, visit: impl FnMut(&'a Object)) -> Cursor {
        match self {
            Self::Whole(table) => table.scan(from, count, visit),
            Self::BySlot(slots) => slots.scan(from, count, visit),
        }
    }

    pub fn random(&self, random: &mut fastrand::Rng) -> Option<&Object> {
        match self {
            Self::Whole(table) => table.random(random),
            Self::BySlot(slots) => slots.random(random),
        }
    }

    pub(super) fn nth_expiring(&self, rank: usize) -> Option<&Object> {
        match self {
            Self::Whole(table) => table.nth_expiring(rank),
            Self::BySlot(slots) => slots.nth_expiring(rank),
        }
    }

    pub(super) fn collect_due(
        &mut self,
        now: Timestamp,
        spared: Option<&SlotSet>,
        due: &mut Vec<Object>,
    ) -> bool {
        let mut collect =
            |table: &mut Table<Large>| table.collect_due(now, STEP_PAGES, Object::deadline, due);
        match self {
            Self::Whole(table) => collect(table),
            Self::BySlot(slots) => slots.collect_due(now, spared, collect),
        }
    }

    /// `position` is a slot, and how far its table is done.
    pub(super) fn compact(
        &mut self,
        (slot, progress): &mut (usize, Progress),
        step: &mut Step,
        inside: impl FnMut(&mut Object, &mut Step) -> bool,
    ) -> bool {
        match self {
            Self::Whole(table) => table.compact(progress, step, inside),
            Self::BySlot(slots) => slots.compact(slot, progress, step, inside),
        }
    }

    pub fn footprint(&self) -> usize {
        match self {
            Self::Whole(table) => table.footprint(),
            Self::BySlot(slots) => slots.footprint(),
        }
    }
}
