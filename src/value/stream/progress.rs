//! How far along a stream an ID lies, as far as its counters can tell. These are the rules by which
//! Redis gives a group its `entries-read` and `lag`, so both are unknown exactly where they are
//! unknown there.

use super::Id;

/// Every count stops here, so that a propagated command can state it.
pub const MAX_COUNT: u64 = i64::MAX as u64;

/// What a stream remembers of entries that may be gone.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counters {
    /// A new entry needs a greater ID than this.
    pub last_id: Id,
    /// The greatest ID that was deleted, trimming aside, or `Id::MIN`.
    pub max_deleted_id: Id,
    pub entries_added: u64,
}

/// Where a group stands.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Position {
    /// The last entry that was delivered.
    pub last_id: Id,
    /// How many of all the entries ever added lie at or before `last_id`, if that is known.
    pub entries_read: Option<u64>,
}

#[derive(Clone, Copy)]
pub struct Progress {
    counters: Counters,
    first_id: Id,
    len: u64,
}

impl Progress {
    pub(super) fn new(counters: Counters, first_id: Id, len: usize) -> Self {
        Self { counters, first_id, len: len as u64 }
    }

    /// How many of all the entries ever added lie at or before `id`.
    pub fn estimate_entries_read(&self, id: Id) -> Option<u64> {
        let Counters { last_id, max_deleted_id, entries_added } = self.counters;
        if entries_added == 0 || (self.len == 0 && id <= last_id) {
            Some(entries_added)
        } else if id != Id::MIN && id < max_deleted_id {
            None
        } else if id >= last_id {
            (id == last_id).then_some(entries_added)
        } else if id > self.first_id || self.has_gap_from(self.first_id) {
            None
        } else {
            Some(entries_added - self.len + u64::from(id == self.first_id))
        }
    }

    /// Where a group stands once it has been given the next entry, which is `id`.
    pub(super) fn advance(&self, from: Position, id: Id) -> Position {
        let is_contiguous = from.last_id >= self.first_id && !self.has_gap_from(from.last_id);
        let entries_read = match from.entries_read {
            Some(read) if is_contiguous => Some((read + 1).min(MAX_COUNT)),
            _ => self.estimate_entries_read(id),
        };
        Position { last_id: id, entries_read }
    }

    /// How many entries a group has yet to be given. Negative if it was told a wrong position.
    pub fn lag(&self, position: Position) -> Option<i64> {
        if self.len == 0 || position.last_id.max(self.counters.max_deleted_id) < self.first_id {
            return Some(self.len as i64);
        }
        let counted = position.entries_read.filter(|_| !self.has_gap_from(position.last_id));
        let read = counted.or_else(|| self.estimate_entries_read(position.last_id))?;
        Some(self.counters.entries_added as i64 - read as i64)
    }

    /// Whether an entry at or after `id` has been deleted.
    fn has_gap_from(&self, id: Id) -> bool {
        let deleted = self.counters.max_deleted_id;
        self.len > 0 && deleted != Id::MIN && deleted >= id
    }
}
